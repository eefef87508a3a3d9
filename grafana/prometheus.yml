# For the compose file. The dashboards and the alerts work under any job names.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

# Beside this file.
rule_files: [alerts.yml]

scrape_configs:
  - job_name: spancast-nodes
    static_configs:
      - targets: ["node-a:9080", "node-b:9080", "node-c:9080"]
  - job_name: spancast-managers
    static_configs:
      - targets: ["manager:9000"]
