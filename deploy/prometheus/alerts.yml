# One cause raises one alert: a dead gateway or a lost port does not also raise one for each of
# its devices. Names need be unique only within a gateway. A stopped ionizer raises nothing.
groups:
  - name: ionizer-gateways
    rules:
      - alert: IonizerGatewayDown
        expr: up{job="ionizer-gateway"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Gateway {{ $labels.instance }} does not answer"

      - alert: IonizerGatewayUnhealthy
        expr: ionizer_gateway_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Gateway {{ $labels.instance }} is not polling or serving: see its /healthz"

      - alert: IonizerGatewayWarning
        expr: ionizer_gateway_warnings > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Gateway {{ $labels.instance }} has a warning, such as a full disk: see its /healthz"

      - alert: IonizerGatewayRestarting
        expr: changes(ionizer_gateway_start_time_seconds[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "Gateway {{ $labels.instance }} keeps restarting"

  - name: ionizer-lines
    rules:
      - alert: IonizerPortLost
        expr: ionizer_line_port_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Line {{ $labels.line }} has lost its port"

      - alert: IonizerLineNoisy
        expr: >
          sum without (kind) (rate(ionizer_line_faults_total{kind=~"noise|cut_off|checksum|malformed|unexpected"}[10m]))
          > 0.01 * (rate(ionizer_line_reply_seconds_count[10m]) > 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Line {{ $labels.line }} damages over 1 % of its replies: check cable and termination"

  - name: ionizers
    rules:
      - alert: IonizerOffline
        expr: >
          ionizer_online == 0 and ionizer_enabled == 1
          unless ignoring (device) ionizer_line_port_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} does not answer"

      - alert: IonizerAlarm
        expr: ionizer_fault{fault!="tip_clean"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} is in alarm: {{ $labels.fault }}"

      - alert: IonizerHeadNotConnected
        expr: ionizer_head_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Head {{ $labels.head }} of {{ $labels.device }} is not connected"

      - alert: IonizerPowerOff
        expr: ionizer_power == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} reports that its power is off"

      - alert: IonizerInterlockOff
        expr: ionizer_interlock == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The interlock of {{ $labels.device }} has been off for 15 minutes"

      - alert: IonizerCommandNotConfirmed
        # Out of service, a device is not polled, and so no stop is ever confirmed.
        expr: >
          increase(ionizer_commands_total{result="not_confirmed"}[10m]) > 0
          unless ignoring (result) ionizer_enabled == 0
        labels: {severity: warning}
        annotations:
          summary: "A command to {{ $labels.device }} was not confirmed: see the audit log"

      - alert: IonizerTipsNeedCleaning
        expr: ionizer_fault{fault="tip_clean"} == 1
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.device }} reports tip clean"

      - alert: IonizerHeadOverTime
        expr: ionizer_head_over_time == 1
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "Head {{ $labels.head }} of {{ $labels.device }} is past its service time"
