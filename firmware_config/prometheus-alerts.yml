# Example alerts for `kerbcast dashboard`, scraped as the job "kerbcast". docs/dashboard.md has the scrape settings.
groups:
  - name: kerbcast
    rules:
      - alert: KerbcastDashboardBlind
        expr: up{job="kerbcast"} == 0 or kerbcast_broker_connected == 0 or kerbcast_history_writable == 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "The dashboard is down, has lost its broker, or cannot write, so no other alert can be trusted."
      - alert: KerbcastBoxOffline
        expr: kerbcast_box_online == 0
        for: 10m
        labels: {severity: page}
        annotations:
          summary: "Box {{ $labels.box }} is offline. Check its power, its uplink and its service."
      - alert: KerbcastBoxFault
        expr: kerbcast_box_ok == 0 and kerbcast_box_online == 1
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: "Box {{ $labels.box }} reports a fault. The dashboard gives its cause and remedy."
      - alert: KerbcastOutboxFilling
        expr: kerbcast_box_outbox_messages > 1000 and delta(kerbcast_box_outbox_messages[30m]) > 0
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: "Box {{ $labels.box }} makes messages faster than it can send them. Check its uplink."
      - alert: KerbcastDetectorFault
        expr: kerbcast_series_detector_fault == 1 unless on (box) kerbcast_box_online == 0
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: "The {{ $labels.variable }} detector at {{ $labels.station }} is faulty."
      - alert: KerbcastForecastStale
        expr: kerbcast_series_stale == 1
        for: 15m
        labels: {severity: page}
        annotations:
          summary: "No current forecast of {{ $labels.variable }} at {{ $labels.station }}. Check its box and its detector."
      - alert: KerbcastForecastPoor
        expr: kerbcast_series_error_ratio > 1.25 or kerbcast_series_coverage_ratio < 0.8
        for: 12h
        labels: {severity: ticket}
        annotations:
          summary: "Forecasts of {{ $labels.variable }} at {{ $labels.station }} are poor. Check its clock and unit, or rebuild."
      - alert: KerbcastIncident
        expr: kerbcast_route_incidents > 0
        labels: {severity: traffic}
        annotations:
          summary: "There is an incident on {{ $labels.route }}. The dashboard says where."
      - alert: KerbcastRoadBlocked
        expr: kerbcast_route_blocked == 1
        labels: {severity: page}
        annotations:
          summary: "Nothing gets through on {{ $labels.route }}."
      - alert: KerbcastAlertsNotArriving
        expr: kerbcast_alert_targets_failing > 0
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: "The dashboard's own alerts are not reaching one of their addresses."
      - alert: KerbcastCongestion
        expr: kerbcast_series_congested == 1
        for: 5m
        labels: {severity: traffic}
        annotations:
          summary: "The {{ $labels.variable }} at {{ $labels.station }} is past its limit."
      - alert: KerbcastCongestionExpected
        expr: kerbcast_series_congestion_expected == 1
        for: 1m
        labels: {severity: traffic}
        annotations:
          summary: "The {{ $labels.variable }} at {{ $labels.station }} is likely to pass its limit within half an hour."
      - alert: KerbcastMessagesSkipped
        expr: increase(kerbcast_messages_total{outcome!~"kept|repeat"}[1h]) > 10
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "The dashboard is skipping messages as {{ $labels.outcome }}."
