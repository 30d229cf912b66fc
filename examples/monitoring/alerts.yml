groups:
  - name: gpusa
    rules:
      - alert: GpusaAttainmentLow
        expr: |
          sum by (job, slo_class) (rate(gpusa_requests_total{outcome=~"missed|shed"}[10m]))
            / sum by (job, slo_class) (rate(gpusa_requests_total{outcome=~"met|missed|shed"}[10m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Under 90% of the requests of class {{ $labels.slo_class }} meet their SLOs."
      - alert: GpusaStoppedPlanning
        expr: gpusa_fallbacks_total{cause=~"hook|annealer"} > 0
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.cause }} of {{ $labels.instance }} is off until a restart. Its log says why."
      - alert: GpusaFault
        expr: increase(gpusa_fallbacks_total{cause!~"hook|annealer"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.cause }} of {{ $labels.instance }} has failed. Its log says why."
      - alert: GpusaMalformedSlos
        expr: increase(gpusa_malformed_slos_total[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Clients of {{ $labels.instance }} send an unknown class or an unusable SLO."
      - alert: GpusaModesDiffer
        expr: count by (job) (max by (job, mode) (gpusa_mode) == 1) > 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "Some engines of {{ $labels.job }} observe, and others plan."
