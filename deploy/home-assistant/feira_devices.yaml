# What feira's orders mean for your own equipment. Copy this beside feira.yaml, and replace the entities and
# options with your inverter's. `power` stands for the power asked. See docs/home-assistant.md.

script:
  feira_devices:
    mode: parallel
    sequence:
      - variables:
          devices:
            battery:
              auto:
                select.inverter_mode: "Self-consumption"
              charge_at:
                number.inverter_power: power
                select.inverter_mode: "Charge"
                # number.inverter_timeout: lease    # If the inverter has a timer of its own.
              discharge_at:
                number.inverter_power: power
                select.inverter_mode: "Discharge"
                # number.inverter_timeout: lease
              # idle:                               # If its power cannot be set to 0.
              #   select.inverter_mode: "Stop"
            # car:
            #   auto:                               # Full power.
            #     number.charger_current: 16
            #     switch.charger: "on"
            #   setpoint:
            #     number.charger_current: power / 690    # Watts for each ampere: 230 on one phase.
            #     switch.charger: "on"
            #   idle:
            #     switch.charger: "off"
            # water_heater:
            #   auto:
            #     switch.water_heater: "on"
            #   idle:
            #     switch.water_heater: "off"
      - stop: Described
        response_variable: devices
