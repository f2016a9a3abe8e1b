# Example alerts for Prometheus. List this file under rule_files, and scrape runtime.metrics_port as the job "rxdsp".
# docs/operations.md has the metrics.
groups:
  - name: rxdsp
    rules:
      - alert: LinkSignalLost
        expr: rxdsp_signal_lost == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: no signal. The fibre may be cut, or the transmitter off."

      - alert: LinkIncident
        expr: rxdsp_incidents_open{kind!~"signal-lost|signal-degraded|source-down"} > 0
        annotations:
          summary: "{{ $labels.instance }}: {{ $value }} {{ $labels.severity }} incident(s) of kind {{ $labels.kind }}."

      # Incidents are changes. This catches a span that was over its budget from the start: put in your own budget.
      - alert: SpanLossOverBudget
        expr: rxdsp_span_loss_db - 3 * rxdsp_span_loss_sigma_db > 22
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: span {{ $labels.span }} loses more than 22 dB."

      - alert: LinkNotWatched
        expr: up{job="rxdsp"} == 0 or (rxdsp_healthy == 0 unless rxdsp_signal_lost == 1)
        for: 2m
        labels: {severity: major}
        annotations:
          summary: "{{ $labels.instance }}: rxdsp cannot measure, watch, record or tell. /health says which."

      - alert: WebhookNotReached
        expr: rxdsp_webhook_posts_waiting > 0
        for: 5m
        labels: {severity: major}
        annotations:
          summary: "{{ $labels.instance }}: {{ $value }} change(s) of incidents have not reached the webhook."
