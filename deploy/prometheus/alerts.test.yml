# promtool test rules alerts.test.yml
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: a healthy, a stopped and an out-of-service device raise nothing
    interval: 1m
    input_series:
      - {series: 'up{job="ionizer-gateway", instance="a"}', values: 1x40}
      - {series: 'up{job="other", instance="z"}', values: 0x40}
      - {series: 'ionizer_gateway_up{instance="a"}', values: 1x40}
      - {series: 'ionizer_gateway_warnings{instance="a"}', values: 0x40}
      - {series: 'ionizer_gateway_start_time_seconds{instance="a"}', values: 5x20 9x20}
      - {series: 'ionizer_line_port_ok{instance="a", line="bay1"}', values: 1x40}
      - {series: 'ionizer_line_reply_seconds_count{instance="a", line="bay1"}', values: 0+600x40}
      - {series: 'ionizer_line_faults_total{instance="a", line="bay1", kind="checksum"}', values: 0+1x40}
      - {series: 'ionizer_line_faults_total{instance="a", line="bay1", kind="no_reply"}', values: 0+60x40}
      - {series: 'ionizer_online{instance="a", line="bay1", device="x"}', values: 1x40}
      - {series: 'ionizer_enabled{instance="a", line="bay1", device="x"}', values: 1x40}
      - {series: 'ionizer_running{instance="a", line="bay1", device="x"}', values: 0x40}
      - {series: 'ionizer_power{instance="a", line="bay1", device="x"}', values: 1x40}
      - {series: 'ionizer_interlock{instance="a", line="bay1", device="x"}', values: 1x34 0x5}
      - {series: 'ionizer_head_connected{instance="a", line="bay1", device="x", head="1"}', values: 1x40}
      - {series: 'ionizer_head_over_time{instance="a", line="bay1", device="x", head="1"}', values: 0x40}
      - {series: 'ionizer_commands_total{instance="a", line="bay1", device="x", result="confirmed"}', values: 0+1x40}
      - {series: 'ionizer_commands_total{instance="a", line="bay1", device="x", result="not_confirmed"}', values: 0x5 1x35}
      - {series: 'ionizer_online{instance="a", line="bay1", device="spare"}', values: 0x40}
      - {series: 'ionizer_enabled{instance="a", line="bay1", device="spare"}', values: 0x40}
      - {series: 'ionizer_commands_total{instance="a", line="bay1", device="spare", result="not_confirmed"}', values: 0+1x40}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 40m, exp_samples: []}

  - name: a lost port hides its own devices, but not those of the same name on another gateway
    interval: 1m
    input_series:
      - {series: 'ionizer_line_port_ok{instance="a", line="bay1"}', values: 0x5}
      - {series: 'ionizer_online{instance="a", line="bay1", device="x"}', values: 0x5}
      - {series: 'ionizer_enabled{instance="a", line="bay1", device="x"}', values: 1x5}
      - {series: 'ionizer_line_port_ok{instance="b", line="bay1"}', values: 1x5}
      - {series: 'ionizer_online{instance="b", line="bay1", device="x"}', values: 0x5}
      - {series: 'ionizer_enabled{instance="b", line="bay1", device="x"}', values: 1x5}
    alert_rule_test:
      - alertname: IonizerPortLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, line: bay1}
            exp_annotations: {summary: Line bay1 has lost its port}
      - alertname: IonizerOffline
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: b, line: bay1, device: x}
            exp_annotations: {summary: x does not answer}

  - name: trouble with gateways
    interval: 1m
    input_series:
      - {series: 'up{job="ionizer-gateway", instance="a"}', values: 0x10}
      - {series: 'ionizer_gateway_up{instance="b"}', values: 0x10}
      - {series: 'ionizer_gateway_warnings{instance="c"}', values: 1x10}
      - {series: 'ionizer_gateway_start_time_seconds{instance="d"}', values: 0+60x10}
    promql_expr_test:
      - expr: sum by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="IonizerGatewayDown", instance="a"}', value: 1}
          - {labels: '{alertname="IonizerGatewayUnhealthy", instance="b"}', value: 1}
          - {labels: '{alertname="IonizerGatewayWarning", instance="c"}', value: 1}
          - {labels: '{alertname="IonizerGatewayRestarting", instance="d"}', value: 1}

  - name: trouble with a line and with devices
    interval: 1m
    input_series:
      - {series: 'ionizer_line_reply_seconds_count{line="bay1"}', values: 0+600x20}
      - {series: 'ionizer_line_faults_total{line="bay1", kind="checksum"}', values: 0+4x20}
      - {series: 'ionizer_line_faults_total{line="bay1", kind="cut_off"}', values: 0+4x20}
      - {series: 'ionizer_fault{device="a", fault="arc"}', values: 1x20}
      - {series: 'ionizer_fault{device="b", fault="tip_clean"}', values: 1x20}
      - {series: 'ionizer_head_connected{device="c", head="2"}', values: 0x20}
      - {series: 'ionizer_head_over_time{device="d", head="1"}', values: 1x20}
      - {series: 'ionizer_power{device="e"}', values: 0x20}
      - {series: 'ionizer_interlock{device="f"}', values: 0x20}
      - {series: 'ionizer_commands_total{device="g", result="not_confirmed"}', values: 0x15 1x5}
    promql_expr_test:
      - expr: sum by (alertname, line, device) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="IonizerLineNoisy", line="bay1"}', value: 1}
          - {labels: '{alertname="IonizerAlarm", device="a"}', value: 1}
          - {labels: '{alertname="IonizerTipsNeedCleaning", device="b"}', value: 1}
          - {labels: '{alertname="IonizerHeadNotConnected", device="c"}', value: 1}
          - {labels: '{alertname="IonizerHeadOverTime", device="d"}', value: 1}
          - {labels: '{alertname="IonizerPowerOff", device="e"}', value: 1}
          - {labels: '{alertname="IonizerInterlockOff", device="f"}', value: 1}
          - {labels: '{alertname="IonizerCommandNotConfirmed", device="g"}', value: 1}
