"""Seven nodes with disks under mixed load, while everything around them fails. See `__main__`."""
