"""The backbones of HCAN's paper."""
