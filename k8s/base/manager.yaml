# One manager: nodes keep serving and fetching from peers while it is down. For several, see overlays/etcd.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: spancast-manager
  labels: &labels
    app.kubernetes.io/name: spancast
    app.kubernetes.io/component: manager
spec:
  replicas: 1
  serviceName: spancast-managers
  podManagementPolicy: Parallel
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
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
        - name: manager
          image: spancast
          args: [manager, --config, /etc/spancast/manager.toml]
          # Key by key, so that it gets no signing key or S3 credentials.
          env:
            - name: SPANCAST_CLUSTER_SECRET
              valueFrom:
                secretKeyRef: { name: spancast, key: SPANCAST_CLUSTER_SECRET }
            - name: SPANCAST_CLUSTER_SECRET_ALT
              valueFrom:
                secretKeyRef: { name: spancast, key: SPANCAST_CLUSTER_SECRET_ALT, optional: true }
            - name: SPANCAST_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: { name: spancast, key: SPANCAST_ADMIN_TOKEN }
          ports:
            - { name: http, containerPort: 9000 }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: { cpu: 100m, memory: 256Mi }
            limits: { memory: 256Mi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: config, mountPath: /etc/spancast, readOnly: true }
            - { name: state, mountPath: /var/lib/spancast }
      volumes:
        - name: config
          configMap:
            name: spancast-manager
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 1Gi
---
# For nodes, steering, purges and the status page.
apiVersion: v1
kind: Service
metadata:
  name: spancast-manager
  labels: &labels
    app.kubernetes.io/name: spancast
    app.kubernetes.io/component: manager
spec:
  selector: *labels
  ports:
    - { name: http, port: 9000, targetPort: http }
---
# Gives each manager a name of its own.
apiVersion: v1
kind: Service
metadata:
  name: spancast-managers
  labels: &labels
    app.kubernetes.io/name: spancast
    app.kubernetes.io/component: manager
spec:
  clusterIP: None
  publishNotReadyAddresses: true # a manager may lead before its first probe
  selector: *labels
  ports:
    - { name: http, port: 9000, targetPort: http }
