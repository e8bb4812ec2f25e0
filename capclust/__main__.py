"""`python -m capclust` is the `capclust` command."""

from capclust.cli import main

raise SystemExit(main())
