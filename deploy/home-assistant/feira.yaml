# feira's side of Home Assistant. Copy it, unchanged, into your `packages` folder.
# Your own entities stand in feira_devices.yaml. See docs/home-assistant.md.
#
# An order is a lease. The node calls feira_command, which has feira_steer carry the order out, and otherwise
# has feira_hand_back return the device to its own control. The watchdog does the same when a lease ends.
# Home Assistant skips an unavailable entity without an error, so each is looked at before anything is
# written (feira_steps), and read back afterwards (feira_write). Only an order that was carried out in full
# prolongs its lease. A script that answers gives a `fault`, which is empty if all went well.

# Running while an order is valid. A new kind of device needs one line here, and nothing else in this file.
timer: &devices
  feira_battery:
  feira_solar:
  feira_generator:
  feira_elastic:
  feira_car:
  feira_water_heater:

# The order in force, such as "setpoint -1500" or "auto". Otherwise "unsure" while an order is half written,
# "returning" during a hand-back, and "owed" after one that failed.
input_text:
  <<: *devices

# On from an order until the device is known to be handed back.
input_boolean:
  <<: *devices
  feira_stopping:
    initial: false

script:
  feira_command:
    alias: feira command
    mode: queued
    max: 20
    variables:
      # Worked out on arrival, and from the shorter of the two, so that neither the queue, a late message
      # nor a wrong clock prolongs an order.
      deadline: "{{ [now().timestamp() + [valid_seconds | int(0), 300] | min, expires | int(0)] | min }}"
    sequence:
      - if: "{{ version != 1 or states['timer.feira_' ~ device] is none }}"
        then:
          - variables:
              result:
                fault: "feira.yaml is too old for this command, or knows no device {{ device }}"
          - &answer
            stop: Answered
            response_variable: result
      # The writes of a hand-back that is under way must not cross those of this command.
      - wait_template: >-
          {{ not is_state('input_text.feira_' ~ device, 'returning') or is_state('script.feira_hand_back', 'off') }}
        timeout: 20
      - variables:
          refusal: >-
            {% if mode == 'auto' %}
            {% elif not (mode in ['hold', 'charge'] or (mode in ['setpoint', 'grid'] and power_w is number)) %}
              the command is not understood
            {% elif deadline - now().timestamp() < 1 %}
              the command has expired, so a clock may be wrong
            {% elif not is_state('automation.feira_watchdog', 'on') %}
              automation.feira_watchdog is not on
            {% elif is_state('input_boolean.feira_stopping', 'on') %}
              Home Assistant is stopping
            {% elif not wait.completed %}
              the device is still being handed back
            {% endif %}
      - if: "{{ mode != 'auto' and not refusal }}"
        then:
          - service: script.feira_steer
            data:
              device: "{{ device }}"
              mode: "{{ mode }}"
              power_w: "{{ power_w if mode in ['setpoint', 'grid'] else none }}"
              deadline: "{{ deadline }}"
            response_variable: steered
            continue_on_error: true
          - variables:
              result:
                fault: "{{ (steered | default({})).get('fault', 'script.feira_steer failed') }}"
          - if: "{{ result.fault != '' }}"
            then:
              # Over MQTT nothing goes back to the node, so the owner is told here.
              - service: persistent_notification.create
                data:
                  notification_id: "feira_{{ device }}"
                  title: "feira could not steer the {{ device }}"
                  message: "{{ result.fault }}. It is being handed back."
              - &hand_back
                service: script.feira_hand_back
                data:
                  device: "{{ device }}"
                response_variable: returned
          - *answer
      - *hand_back
      - variables:
          result:
            fault: "{{ refusal or returned.get('fault', 'script.feira_hand_back failed') }}"
      - *answer

  feira_steer:
    alias: feira steer
    mode: parallel
    sequence:
      - variables:
          seconds: &seconds_left "{{ [[(deadline - now().timestamp()) | round | int, 1] | max, 300] | min }}"
          order: "{{ mode if power_w is none else mode ~ ' ' ~ power_w }}"
          before: "{{ states('input_text.feira_' ~ device) if is_state('timer.feira_' ~ device, 'active') else 'auto' }}"
      - service: script.feira_steps
        data:
          device: "{{ device }}"
          mode: "{{ mode }}"
          power_w: "{{ power_w }}"
          seconds: "{{ seconds }}"
        response_variable: plan
      - variables:
          result:
            # A device that could not be handed back is not steered in the first place.
            fault: >-
              {% set faults = (plan.steps + plan.way_back) | map(attribute='fault') | select | list %}
              {% set moved = plan.steps | rejectattr('shown') | map(attribute='entity') | list %}
              {% if plan.fault or faults %}
                {{ plan.fault or faults[0] }}
              {% elif before == order and moved %}
                {{ moved[0] }} was changed to {{ states(moved[0]) }} by something else
              {% endif %}
          # A renewal writes only the inverter's timer. A script's writes cannot be put in a safe sequence
          # from here, so it goes by way of `auto` to change direction, or when the direction is unknown.
          steps: >-
            {% set turns = is_state('input_boolean.feira_' ~ device, 'on') if before == 'auto'
                 else before == 'unsure' or (' -' in before) != (' -' in order) %}
            {% if before == order %}
              {{ plan.steps | selectattr('lease') | list }}
            {% else %}
              {{ (plan.way_back if turns and plan.steps | selectattr('kind', 'eq', 'script') | list else [])
                 + plan.steps | rejectattr('same') | list }}
            {% endif %}
      - if: "{{ result.fault != '' }}"
        then:
          - *answer
      # The watchdog is armed before the device is touched. One that is running is left as it is.
      - if: "{{ before == 'auto' }}"
        then:
          - &start_lease
            service: timer.start
            target:
              entity_id: "timer.feira_{{ device }}"
            data:
              duration: *seconds_left
      - &mark_as_steered
        service: input_boolean.turn_on
        target:
          entity_id: "input_boolean.feira_{{ device }}"
      - repeat:
          for_each: "{{ steps }}"
          sequence:
            - &unsure
              service: input_text.set_value
              target: &record
                entity_id: "input_text.feira_{{ device }}"
              data:
                value: unsure
            # An error leaves this answer in place of the script's.
            - &expect_the_worst
              variables:
                written:
                  fault: "writing to {{ repeat.item.entity }} failed (Home Assistant's log says why)"
            - &write
              service: script.feira_write
              data:
                step: "{{ repeat.item }}"
              response_variable: written
              continue_on_error: true
            - if: "{{ written.get('fault') != '' or not is_state('timer.feira_' ~ device, 'active') }}"
              then:
                # Again, since the watchdog may have handed back while a slow inverter took this write.
                - *unsure
                - variables:
                    result:
                      fault: "{{ written.get('fault') or 'the order ended while it was being written' }}"
                - *answer
      - *start_lease
      - service: input_text.set_value
        target: *record
        data:
          value: "{{ order }}"
      - *answer

  feira_hand_back:
    alias: feira hand back
    mode: parallel
    max: 100
    sequence:
      - variables:
          # An entity may not show a half-written order yet, so then `auto` is written whatever it shows.
          unsure: "{{ is_state('input_text.feira_' ~ device, 'unsure') }}"
      - service: input_text.set_value
        target: *record
        data:
          value: returning
      - *mark_as_steered
      - service: timer.cancel
        target:
          entity_id: "timer.feira_{{ device }}"
      - service: script.feira_steps
        data:
          device: "{{ device }}"
          mode: auto
          power_w: null
          seconds: 0
        response_variable: plan
      # One entity that fails does not keep the others from being written.
      - repeat:
          for_each: "{{ plan.steps | rejectattr('fault') | selectattr('same', 'in', [false, unsure]) | list }}"
          sequence:
            - *expect_the_worst
            - *write
            - if: "{{ written.get('fault') != '' }}"
              then:
                - &owed
                  service: input_text.set_value
                  target: *record
                  data:
                    value: owed
      - variables:
          result:
            fault: >-
              {{ plan.fault or plan.steps | map(attribute='fault') | select | first | default('')
                 or ('the device did not take `auto`' if is_state('input_text.feira_' ~ device, 'owed') else '') }}
      - if: "{{ result.fault != '' }}"
        then:
          # The mark stays, and the watchdog tries again.
          - *owed
          - *mark_as_steered
        else:
          # Unless a write that was under way has made the device unsure again.
          - condition: template
            value_template: "{{ is_state('input_text.feira_' ~ device, 'returning') }}"
          - service: input_text.set_value
            target: *record
            data:
              value: auto
          - service: input_boolean.turn_off
            target:
              entity_id: "input_boolean.feira_{{ device }}"
      - *answer

  # Turns an order into writes, and makes none. Each step says whether its entity has that value already
  # (`same`), has nearly that value (`shown`), or cannot take it (`fault`).
  feira_steps:
    alias: feira steps
    mode: parallel
    max: 100
    sequence:
      - variables:
          # Some owners have two scripts in place of a description. They know only setpoints, so no other
          # order may reach them: they would take a target for the meter as the battery's power.
          source: "script.feira_{{ 'devices' if has_value('script.feira_devices') else 'own_scripts' }}"
      - service: "{{ source }}"
        data:
          device: "{{ device }}"
        response_variable: described
      - variables:
          orders: "{{ described.get(device) or {} }}"
          name: >-
            {% set names = [mode] if mode != 'setpoint'
                 else ['idle', 'setpoint', 'charge_at'] if power_w == 0
                 else ['charge_at' if power_w > 0 else 'discharge_at', 'setpoint'] %}
            {{ names | select('in', orders) | first | default(names[0]) }}
          # A step's `rank` is its turn. The inverter's timer comes first. A power that falls is written
          # before the mode, and one that rises after it, so that neither direction gets more than was asked.
          steps: >-
            {% set all = namespace(steps=[]) %}
            {% for order in [name, 'idle', 'auto'] | unique if orders.get(order) is mapping %}
              {% for entity, given in orders[order].items() %}
                {% set kind = entity.split('.')[0] | replace('input_', '') | replace('boolean', 'switch') %}
                {% set word = (given | string).split('/')[0] | trim if kind != 'select' else '' %}
                {% set state = states(entity) %}
                {% set s = namespace(action='', data={}, value=none, near=0, same=false, rank=2, fault='', low=false) %}
                {% if '.' not in entity or states[entity] is none %}
                  {% set s.fault = 'there is no entity ' ~ entity %}
                {% elif state == 'unavailable' %}
                  {% set s.fault = entity ~ ' is unavailable' %}
                {% elif kind == 'number' %}
                  {% set least, most = state_attr(entity, 'min'), state_attr(entity, 'max') %}
                  {% set step = state_attr(entity, 'step') or 1 %}
                  {% set units = {'power': {'W': 1, 'kW': 1000}, 'lease': {'s': 1, 'min': 60, 'h': 3600}} %}
                  {% set per = (given | string).partition('/')[2] | float(0) if '/' in given | string
                       else units.get(word, {}).get(state_attr(entity, 'unit_of_measurement'), 0) %}
                  {% set unit = state_attr(entity, 'unit_of_measurement') %}
                  {% set amperes = device == 'car' and (unit == 'A' or (not unit and 100 <= per < 1000)) %}
                  {% if word not in units %}
                    {% set s.value = given | float(none) %}
                  {% elif per and word == 'lease' %}
                    {% set s.value = [[(seconds / per / step) | round(0, 'ceil') * step, least] | max, most] | min %}
                  {% elif per %}
                    {% set watts = power_w or 0 if order == name else 0 %}
                    {% set asked = (watts | abs if order.endswith('_at') else watts) / per %}
                    {% set s.value = ((asked | abs / step + 0.000001) | int * step * (-1 if asked < 0 else 1)) %}
                    {% if order != 'grid' %}
                      {% set s.value = most if s.value > most > 0 else least if s.value < least < 0 else s.value %}
                    {% endif %}
                    {% set s.low = 0 <= s.value < least %}
                    {% set rises = state | float(0) * s.value >= 0 and s.value | abs > state | float(s.value) | abs %}
                    {% set s.rank = 3 if rises and order.endswith('_at') else 1 %}
                  {% endif %}
                  {% if s.value is none %}
                    {% set s.fault = entity ~ ' needs a number, or `power` or `lease` with a known unit' %}
                  {% elif order == 'auto' and word == 'power' and device in ['car', 'water_heater'] %}
                    {% set s.fault = '`power` is 0 in `auto`, so give ' ~ entity ~ ' its full value there' %}
                  {% else %}
                    {% set s.value = s.value | round(6) %}
                    {# No car may be offered less than 6 A, whatever the entity allows. 0 is a pause. #}
                    {% set least = [least, 6] | max if amperes and (s.value or order == 'auto') else least %}
                    {% set s.low = s.low or (amperes and word == 'power' and s.value < 6) %}
                    {% set s.action, s.data = 'set_value', {'value': s.value} %}
                    {% set s.near = [step / 2, s.value | abs * 0.05] | max %}
                    {% set s.same = is_number(state) and (state | float - s.value) | abs < step / 2 %}
                    {% if not least <= s.value <= most %}
                      {% set s.fault = '%s takes %g to %g, not %g' | format(entity, least, most, s.value) %}
                    {% endif %}
                  {% endif %}
                {% elif kind == 'select' %}
                  {% set s.value = given | string %}
                  {% set s.action, s.data, s.same = 'select_option', {'option': s.value}, state == s.value %}
                  {% if s.value not in state_attr(entity, 'options') %}
                    {% set s.fault = '%s has no option "%s", only %s' | format(entity, given, state_attr(entity, 'options') | join(', ')) %}
                  {% endif %}
                {% elif kind == 'switch' and bool(given, none) is not none %}
                  {% set s.value = 'on' if bool(given) else 'off' %}
                  {% set s.action, s.same = 'turn_' ~ s.value, state == s.value %}
                {% elif kind == 'button' %}
                  {% set s.action, s.rank = 'press', 4 %}
                {% elif kind == 'script' %}
                  {% set s.action, s.rank = entity.split('.')[1], 4 %}
                  {% set s.data = {'device': device, 'mode': 'auto' if order == 'auto' else mode,
                                   'power_w': power_w if order == name else none, 'seconds': seconds} %}
                {% else %}
                  {% set s.fault = 'feira cannot set %s to %s' | format(entity, given) %}
                {% endif %}
                {% set lease = word == 'lease' %}
                {% set all.steps = all.steps + [{
                     'order': order, 'entity': entity, 'kind': kind, 'fault': s.fault, 'low': s.low,
                     'service': entity.split('.')[0] ~ '.' ~ s.action, 'data': s.data,
                     'lease': lease, 'power': word == 'power' or kind == 'script',
                     'rank': 0 if lease and kind == 'number' else s.rank,
                     'value': none if lease else s.value, 'near': s.near, 'same': s.same and not lease,
                     'shown': lease or s.value is none or s.same
                              or (s.near > 0 and is_number(state) and (state | float - s.value) | abs <= s.near)}] %}
              {% endfor %}
            {% endfor %}
            {{ all.steps }}
          # Below its least power a device stands still, if it has a way to.
          chosen: >-
            {% set low = steps | selectattr('order', 'eq', name) | selectattr('low') | list %}
            {{ 'idle' if mode == 'setpoint' and low and 'idle' in orders else name }}
          result:
            steps: "{{ steps | selectattr('order', 'eq', chosen) | sort(attribute='rank') | list }}"
            way_back: "{{ steps | selectattr('order', 'eq', 'auto') | list }}"
            fault: >-
              {% set listed = steps | map(attribute='order') | list %}
              {% set powered = steps | selectattr('power') | map(attribute='order') | list %}
              {% if not described %}
                feira_devices.yaml is missing or has an error
              {% elif mode == 'auto' and not orders %}
              {% elif chosen not in listed or 'auto' not in listed %}
                feira_devices.yaml has no `{{ chosen if chosen not in listed else 'auto' }}` for the {{ device }}
              {% elif chosen in ['charge_at', 'discharge_at', 'setpoint', 'grid'] and chosen not in powered %}
                `{{ chosen }}` in feira_devices.yaml gives `power` to no entity
              {% endif %}
      - *answer

  feira_own_scripts:
    alias: feira own scripts
    mode: parallel
    max: 100
    sequence:
      - variables:
          result: >-
            {{ {device: {'setpoint': {'script.feira_apply': 'run'}, 'auto': {'script.feira_release': 'run'}}}
               if has_value('script.feira_release') else {} }}
      - *answer

  feira_write:
    alias: feira write
    mode: parallel
    max: 100
    sequence:
      - if: "{{ step.kind == 'script' }}"
        then:
          - service: "{{ step.service }}"
            data: "{{ step.data }}"
            response_variable: said
          - variables:
              result:
                fault: >-
                  {{ 'script.feira_release did not reach the device'
                     if step.entity == 'script.feira_release' and not said.get('released')
                     else said.get('fault') or '' }}
          - *answer
      - service: "{{ step.service }}"
        target:
          entity_id: "{{ step.entity }}"
        data: "{{ step.data }}"
      - wait_template: >-
          {% set state = states(step.entity) %}
          {{ state != 'unavailable' if step.value is none
             else state == step.value if step.value is string
             else is_number(state) and (state | float - step.value) | abs <= step.near }}
        timeout: 15
      - variables:
          result:
            fault: "{{ '' if wait.completed else step.entity ~ ' still shows ' ~ states(step.entity) ~ ' after a write' }}"
      - *answer

  # The REST API does not show that an entity was reported again with the same value. Templates do, but only
  # an administrator may send one.
  feira_reported:
    alias: feira reported
    mode: parallel
    max: 100
    sequence:
      - variables:
          result:
            at: "{{ states[entity].last_reported.timestamp() }}"
      - *answer

automation:
  - id: feira_watchdog
    alias: feira watchdog
    mode: queued
    max: 100
    trigger:
      - platform: event
        event_type: [timer.finished, timer.cancelled]
      - platform: time_pattern
        seconds: /30
      # Some errors end a script at once, whatever it says about going on.
      - platform: state
        entity_id: script.feira_command
        to: "off"
        id: command
      - platform: homeassistant
        event: start
        id: start
    action:
      - variables:
          cause: "{{ trigger.id | default('') }}"
      - repeat:
          for_each: &all_devices >-
            {{ states.timer | map(attribute='object_id') | select('match', 'feira_')
               | select('in', states.input_text | map(attribute='object_id') | list)
               | map('replace', 'feira_', '', 1) | list }}
          sequence:
            # After a crash the marks may be out of date, so a start hands everything back.
            - if: >-
                {% set record = states['input_text.feira_' ~ repeat.item] %}
                {% set broken_off = record.state == 'unsure' and is_state('script.feira_command', 'off') %}
                {% set under_way = record.state == 'returning' and is_state('script.feira_hand_back', 'on')
                                   and (now() - record.last_changed).total_seconds() < 25 %}
                {% set marked = is_state('input_boolean.feira_' ~ repeat.item, 'on') or (cause == 'start'
                     and (has_value('script.feira_devices') or has_value('script.feira_release'))) %}
                {{ broken_off or (cause != 'command' and marked and not under_way
                                  and not is_state('timer.feira_' ~ repeat.item, 'active')) }}
              then:
                # Not waited for, so that one device that hangs does not hold up the others.
                - service: script.turn_on
                  target:
                    entity_id: script.feira_hand_back
                  data:
                    variables:
                      device: "{{ repeat.item }}"

  # Home Assistant waits 20 seconds for this before it stops its integrations.
  - id: feira_orderly_stop
    alias: feira orderly stop
    trigger:
      - platform: homeassistant
        event: shutdown
    action:
      - service: input_boolean.turn_on
        target:
          entity_id: input_boolean.feira_stopping
      - repeat:
          for_each: *all_devices
          sequence:
            - service: timer.cancel
              target:
                entity_id: "timer.feira_{{ repeat.item }}"
      # A hand-back that is still owed gets one more try.
      - service: automation.trigger
        target:
          entity_id: automation.feira_watchdog
      - wait_template: "{{ is_state('script.feira_command', 'off') and is_state('script.feira_hand_back', 'off') }}"
        timeout: 19
