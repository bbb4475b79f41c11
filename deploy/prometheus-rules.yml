# Example rules, for a scrape job named "ingestd". They watch the watcher: ingestd cannot mail you that it is down.
groups:
  - name: ingestd
    rules:
      - alert: IngestdDown
        expr: up{job="ingestd"} == 0 or ingestd_stalled_loops > 0
        for: 10m
        annotations: {summary: "ingestd is down or stuck, or cannot reach its catalogue"}
      - alert: IngestdAlertsUndelivered
        expr: ingestd_alerts_failing > 0
        for: 30m
        annotations: {summary: "Alerts do not get through; run `ingestd alerts test`"}
      - alert: IngestdRootOffline
        expr: ingestd_root_online == 0
        for: 1h
        annotations: {summary: "The root {{ $labels.root }} is offline"}
      - alert: IngestdScanOverdue
        expr: time() - ingestd_root_last_scan_timestamp_seconds > 6 * 3600 and ingestd_root_online == 1
        annotations: {summary: "No scan of {{ $labels.root }} has ended for six hours"}
      - alert: IngestdDataAtRisk
        expr: ingestd_unacknowledged_experiments{state=~"broken|missing"} > 0 or ingestd_root_held_experiments > 0
        for: 1d
        annotations: {summary: "Experiments have been broken or gone for a day; see `ingestd status`"}
