apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: spancast-manager
spec:
  replicas: 3
  template:
    spec:
      containers:
        - name: manager
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: SPANCAST_ADVERTISE
              value: http://$(POD_NAME).spancast-managers:9000
          volumeMounts:
            - mountPath: /var/lib/spancast
              $patch: delete
  volumeClaimTemplates: null
