"""This package shows a result to people: as a page, a notebook summary and a matplotlib plot."""

from .figure import plot
from .page import render_page, render_summary

__all__ = ["plot", "render_page", "render_summary"]
