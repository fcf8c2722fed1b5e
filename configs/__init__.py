"""Hydra config groups, installed as tsml.configs."""
