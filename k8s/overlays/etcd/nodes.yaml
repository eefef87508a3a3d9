apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: spancast-node
spec:
  template:
    spec:
      containers:
        - name: node
          env:
            # A node sends heartbeats to every manager, so it needs each one's name and not the Service's.
            - name: SPANCAST_MANAGER
              value: "http://spancast-manager-0.spancast-managers:9000,\
                http://spancast-manager-1.spancast-managers:9000,\
                http://spancast-manager-2.spancast-managers:9000"
