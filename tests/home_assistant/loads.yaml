# A charger whose entity allows currents that no car may be offered, and a heater. Each start finds them off.

input_number:
  charger_current: {min: 0, max: 16, step: 1, initial: 0, unit_of_measurement: A}

input_boolean:
  charger: {initial: false}
  water_heater: {initial: false}
