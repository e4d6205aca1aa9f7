# For a scrape job named shadowgram.
groups:
  - name: shadowgram
    rules:
      - alert: ShadowgramDown
        expr: up{job="shadowgram"} == 0 or absent(up{job="shadowgram"})
        for: 1m
        labels: {severity: critical}
        annotations: {summary: The daemon does not answer.}

      - alert: ShadowgramDegraded
        expr: shadowgram_degraded > 0
        labels: {severity: critical}
        annotations: {summary: "A part of the daemon is failing; `shadowgram status` names it."}

      - alert: ShadowgramNoTelemetry
        expr: shadowgram_idle_seconds > 300
        labels: {severity: warning}
        annotations: {summary: No batch has come for five minutes.}

      - alert: ShadowgramBlind
        expr: shadowgram_state{state="searching"} == 0 and ignoring (state) shadowgram_idle_seconds < 60
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Photons arrive, but none has been searched for ten minutes."}

      - alert: ShadowgramLagging
        expr: shadowgram_lag_seconds > 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: Photons arrive faster than they are searched.}

      - alert: ShadowgramLosingBatches
        expr: increase(shadowgram_faults_total{kind=~"(malformed|overload|missing|late|absurd_time)_batches"}[10m]) > 10
        labels: {severity: warning}
        annotations: {summary: "Input is being lost: {{ $labels.kind }}."}

      - alert: ShadowgramSlowAlerts
        expr: histogram_quantile(0.9, rate(shadowgram_alert_latency_seconds_bucket[1h])) > 1
        labels: {severity: warning}
        annotations: {summary: Alerts take over a second to publish.}
