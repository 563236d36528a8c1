# Only for controls with kind = "mqtt": passes the node's commands to the watchdog in feira.yaml.

automation:
  - id: feira_commands_over_mqtt
    alias: feira commands over MQTT
    mode: queued
    max: 20
    trigger:
      - platform: mqtt
        topic: feira/+/set
    action:
      - service: script.feira_command
        data: "{{ trigger.payload_json }}"
