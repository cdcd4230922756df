# A Ray cluster on Kubernetes, for the KubeRay operator: a CPU head, and GPU workers that scale from zero.
# Replace each CHANGE-ME. See docs/launch.md.
apiVersion: v1
kind: ServiceAccount
metadata:
  # The head's. Give it the bucket, in your cloud's way.
  name: forecast-platform
---
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: forecast-platform
spec:
  rayVersion: "2.61.0"
  enableInTreeAutoscaling: true
  autoscalerOptions:
    # Ray's default, which KubeRay (1.4 or newer) must be told. It cannot follow a pod that restarts.
    version: v2
    idleTimeoutSeconds: 300
    env:
      - &auth {name: RAY_AUTH_MODE, value: token}
      - &token {name: RAY_AUTH_TOKEN, valueFrom: {secretKeyRef: {name: ray-token, key: token}}}
  headGroupSpec:
    serviceType: ClusterIP
    # No CPU is offered to trials: the head runs the driver, and is the one pod that must stay up.
    rayStartParams: {num-cpus: "0"}
    template:
      spec:
        restartPolicy: Never
        serviceAccountName: forecast-platform
        containers:
          - name: head
            image: &image CHANGE-ME-IMAGE
            resources:
              limits: {cpu: "4", memory: 16Gi}
            env:
              - *auth
              - *token
              - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
              - {name: PLATFORM_STORAGE, value: "s3://CHANGE-ME-BUCKET/experiments"}
              # Start that server with --allowed-hosts CHANGE-ME-MLFLOW:5000.
              - {name: MLFLOW_TRACKING_URI, value: "http://CHANGE-ME-MLFLOW:5000"}
              # Keep this in step with the worker group: it lets a command count pods that have yet to start.
              - {name: PLATFORM_AUTOSCALE, value: "nodes=8,cpus=4,gpus=1"}
  workerGroupSpecs:
    - groupName: gpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 8
      rayStartParams: {}
      template:
        spec:
          restartPolicy: Never
          # For spot machines, add your cloud's nodeSelector.
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: worker
              image: *image
              resources:
                limits: {cpu: "4", memory: 14Gi, nvidia.com/gpu: "1"}
              env:
                - *auth
                - *token
