"""LocoKV against Redis Cluster."""
