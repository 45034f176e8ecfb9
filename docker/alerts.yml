groups:
  - name: psstream
    rules:
      - alert: TargetDown
        expr: up == 0
        for: 1m
        annotations:
          summary: "{{ $labels.instance }} does not answer, or refuses the token."
      - alert: NoReplicaReady
        expr: sum(psstream_ready) == 0
        for: 5m
        annotations:
          summary: Every replica is busy or warming up.
      - alert: ScanFailed
        expr: increase(psstream_errors_total[10m]) > 0
        annotations:
          summary: "A scan on {{ $labels.instance }} did not complete."
      - alert: ScanRefused
        expr: increase(psstream_refused_total[10m]) > 0
        annotations:
          summary: "{{ $labels.instance }} turned a scan away."
      - alert: FallingBehind
        expr: rate(psstream_merged_hops_total[5m]) > rate(psstream_solves_total[5m])
        annotations:
          summary: "{{ $labels.instance }} skips more than half of its solves to keep pace."
      - alert: ScanLate
        expr: increase(psstream_late_scans_total[10m]) > 0
        annotations:
          summary: "A scan on {{ $labels.instance }} fell over a second behind the scanner."
      - alert: FramesNotTrusted
        expr: increase(psstream_untrusted_frames_total[10m]) > 0
        annotations:
          summary: "Frames of a scan on {{ $labels.instance }} did not fit their data; its warnings say which."
