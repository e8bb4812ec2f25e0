# Every night: take in the table's changes, and publish fresh centres and prices.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: capclust-zones
spec:
  schedule: "30 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2 # a rerun counts nothing twice
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: capclust
              image: capclust # built from conf/Dockerfile
              args:
                - stream
                - s3://lake/zones-state
                - s3://lake/orders
                - --features=lat,lon
                - --metric=haversine
                - --id=order
                - --k=50
                - --tolerance=0.05
                - --output=s3://lake/zones
                - --available-now
                - --engine=local
              envFrom:
                - secretRef:
                    name: lake-credentials # AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION
