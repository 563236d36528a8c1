from feira.pilot.doctor import examine
from feira.pilot.service import locked
from tests.feira.pilot.live import live
from tests.node.hardware.ocpp.charge_point import listening
from tests.node.hardware.stand_ins import SetClock


async def test_the_doctor_leaves_the_chargers_port_to_a_running_node(tmp_path, mosquitto_path, free_port):
    async with live(tmp_path) as street, listening(free_port, SetClock()):
        home = await street.join("ana")
        keys = f'id = "a"\npassword = "{"p" * 16}"\ncards = "any"\nphases = 1\nport = {free_port}\n'
        home.settings.write_text(f'{home.settings.read_text()}\n[control.car]\nkind = "ocpp"\n{keys}')
        with locked(home.path, "node"):
            (finding,) = [each for each in await examine(home.path, 1) if each.subject == "control.car"]
    assert (finding.ok, finding.detail) == (True, "the charger is left to the running node")
