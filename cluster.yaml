# A Ray cluster on AWS: a CPU head, and GPU spot workers that scale from zero.
# docs/launch.md makes what it names, fills in each CHANGE-ME and launches it.
cluster_name: forecast-platform
max_workers: 8
upscaling_speed: 8.0
idle_timeout_minutes: 5

auth:
  ssh_user: ubuntu

provider:
  type: aws
  region: us-east-1 # CHANGE-ME: the only place that names it
  cache_stopped_nodes: false
  # True reaches the head by its private address, from within the VPC or over its VPN.
  use_internal_ips: false

docker:
  image: rayproject/ray:2.61.0-py311-gpu
  container_name: ray
  pull_before_run: true
  run_options:
    - --ulimit nofile=65536:65536
    - --env RAY_AUTH_MODE=token
    - --env PLATFORM_STORAGE=s3://CHANGE-ME-BUCKET/experiments
    # A server on the head. One that is reached by a host name needs --allowed-hosts.
    - --env MLFLOW_TRACKING_URI=http://127.0.0.1:5000
    - --env RAY_USAGE_STATS_ENABLED=0

head_node_type: head
available_node_types:
  head:
    # No CPU is offered to trials: the head runs the driver, and is the one machine that must stay up.
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.2xlarge
      # Deep Learning Base OSS Nvidia Driver GPU AMI (Ubuntu 24.04). Ray's default is too old for torch's CUDA.
      ImageId: &image CHANGE-ME-IMAGE
      # Every node type must name a group. For one that does not, Ray makes a group with SSH open to every address.
      SecurityGroupIds: &group [CHANGE-ME-GROUP]
      # The role of the head alone needs the bucket, and the right to start and stop the workers.
      IamInstanceProfile: {Name: forecast-platform-head}
      MetadataOptions: {HttpTokens: required, HttpPutResponseHopLimit: 2}
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 200, VolumeType: gp3, Encrypted: true}
  gpu:
    min_workers: 0
    max_workers: 8
    # Stated here, so that a command can count workers that have yet to start.
    resources: {CPU: 4, GPU: 1}
    node_config:
      InstanceType: g5.xlarge
      ImageId: *image
      SecurityGroupIds: *group
      InstanceMarketOptions: {MarketType: spot}
      MetadataOptions: {HttpTokens: required, HttpPutResponseHopLimit: 2}
      BlockDeviceMappings: *disk

file_mounts:
  ~/wheels: ./dist
  # Your own token. Ray 2.59 would not send it unasked. This file holds no secret.
  ~/.ray/auth_token: ~/.ray/auth_token

setup_commands:
  # PyPI's build of this torch is for CUDA 13.0, which needs NVIDIA's driver 580 or newer.
  - pip install torch==2.13.0
  # With the constraints, a worker that starts days after the head gets the head's versions.
  - pip install --constraint ~/wheels/constraints.txt "$(echo ~/wheels/forecast_platform-*.whl)[pretrained]"
  # Pip keeps an installed copy of the same version, even if the wheel has changed.
  - pip install --force-reinstall --no-deps ~/wheels/forecast_platform-*.whl

head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
