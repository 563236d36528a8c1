# Only for `home_assistant = true` under [charging]: where the driver says what the car needs.
# Copy it, unchanged, into your `packages` folder. See docs/home-assistant.md.

input_number:
  feira_car_energy:
    name: Car needs
    icon: mdi:ev-station
    min: 0
    max: 250
    step: 1
    mode: box
    unit_of_measurement: kWh

input_datetime:
  feira_car_ready_by:
    name: Car ready by
    has_date: true
    has_time: true

input_button:
  feira_charge_now:
    name: Charge now
    icon: mdi:flash
