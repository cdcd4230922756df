# A Ray cluster on AWS: a CPU head, and GPU spot workers that scale from zero. See docs/launch.md.
# Replace each CHANGE-ME, then from the repository's root:
#
#   python -m pip wheel --no-deps --wheel-dir dist .
#   ray up cluster.yaml
#   ray dashboard cluster.yaml      # an SSH tunnel to port 8265; leave it running
#   ray job submit --address http://127.0.0.1:8265 --working-dir . -- platform run s3://BUCKET/data.csv --horizon 96
cluster_name: forecast-platform
max_workers: 8
upscaling_speed: 8.0
idle_timeout_minutes: 5

# `ray up` sends your own token to the nodes. This file holds no secret.
auth_mode: token
auth:
  ssh_user: ubuntu

provider:
  type: aws
  region: us-east-1
  cache_stopped_nodes: false
  # Nodes are reached by their private addresses, so run `ray up` from within the VPC or over its VPN.
  use_internal_ips: true

docker:
  image: rayproject/ray:2.61.0-py311-gpu
  container_name: ray
  pull_before_run: true
  run_options:
    - --ulimit nofile=65536:65536
    - --env PLATFORM_STORAGE=s3://CHANGE-ME/experiments
    - --env MLFLOW_TRACKING_URI=http://CHANGE-ME.internal:5000
    - --env AWS_DEFAULT_REGION=us-east-1
    - --env RAY_USAGE_STATS_ENABLED=0

head_node_type: head
available_node_types:
  head:
    # No CPU is offered to trials: the head runs the driver, and is the one machine that must stay up.
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.2xlarge
      # Every node type must name a group. For one that does not, Ray makes a group with SSH open to every address.
      SecurityGroupIds: &group [CHANGE-ME-GROUP]
      # The role of the head alone needs the bucket, and the right to start and stop the workers.
      IamInstanceProfile: {Name: CHANGE-ME}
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
      SecurityGroupIds: *group
      InstanceMarketOptions: {MarketType: spot}
      MetadataOptions: {HttpTokens: required, HttpPutResponseHopLimit: 2}
      BlockDeviceMappings: *disk

file_mounts:
  ~/wheels: ./dist

setup_commands:
  - pip install ~/wheels/forecast_platform-*.whl
  # Pip keeps an installed copy of the same version, even if the wheel has changed.
  - pip install --force-reinstall --no-deps ~/wheels/forecast_platform-*.whl
head_setup_commands:
  - pip install boto3

head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
