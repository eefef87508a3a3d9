apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: spancast-node
  labels: &labels
    app.kubernetes.io/name: spancast
    app.kubernetes.io/component: node
spec:
  replicas: 3
  serviceName: spancast-nodes
  podManagementPolicy: Parallel
  minReadySeconds: 5 # a restarted node is back in the tree before the next one stops
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      # drain_delay and drain_timeout, and 15 s to save the disk's queue and index.
      terminationGracePeriodSeconds: 45
      # Services named spancast would otherwise add SPANCAST_* variables, the prefix of the settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: node
          image: spancast
          args: [serve, --config, /etc/spancast/node.toml]
          # SPANCAST_CLUSTER_SECRET and SPANCAST_ADMIN_TOKEN; also any signing key and S3 credentials.
          envFrom:
            - secretRef:
                name: spancast
          env:
            - name: SPANCAST_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
            - name: SPANCAST_PEER_ADVERTISE
              value: $(POD_IP):7080
            # Where the manager steers viewers. This name is known only inside the cluster.
            - name: SPANCAST_ADVERTISE
              value: http://$(SPANCAST_NAME).spancast-nodes.$(POD_NAMESPACE).svc:8080
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9080 }
            - { name: peer, containerPort: 7080 }
            - { name: peer-udp, containerPort: 7080, protocol: UDP }
          # Up to five minutes to open a large disk.
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            timeoutSeconds: 2
          # `memory`, 64 MiB, 32 KiB for each of max_connections, and 1.25 MiB for each of 500 stalled transfers.
          # No CPU limit: `threads` bounds the use, and throttling would stall viewers.
          resources:
            requests: { cpu: 500m, memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: config, mountPath: /etc/spancast, readOnly: true }
            - { name: cache, mountPath: /var/cache/spancast }
      volumes:
        - name: config
          configMap:
            name: spancast-node
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 25Gi # disk_size, and space for the file system
---
# For viewers. Put an Ingress in front of it, or make it a LoadBalancer.
apiVersion: v1
kind: Service
metadata:
  name: spancast
  labels: &labels
    app.kubernetes.io/name: spancast
    app.kubernetes.io/component: node
spec:
  selector: *labels
  ports:
    - { name: http, port: 80, targetPort: http }
---
# Gives each node a name of its own.
apiVersion: v1
kind: Service
metadata:
  name: spancast-nodes
  labels: &labels
    app.kubernetes.io/name: spancast
    app.kubernetes.io/component: node
spec:
  clusterIP: None
  publishNotReadyAddresses: true # the manager may steer to a node before its first probe
  selector: *labels
  ports:
    - { name: http, port: 8080, targetPort: http }
    - { name: admin, port: 9080, targetPort: admin }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: spancast-node
  labels: &labels
    app.kubernetes.io/name: spancast
    app.kubernetes.io/component: node
spec:
  maxUnavailable: 1
  selector:
    matchLabels: *labels
