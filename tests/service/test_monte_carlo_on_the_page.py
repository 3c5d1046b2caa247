"""A server that requires Monte Carlo, and a machine whose calibration it does not confirm."""

from playwright.sync_api import expect

from reopt.datafile import to_toml
from tests.browser import approve, press
from tests.clinic import open_clinic
from tests.shapes import COARSE, eventually, free_port, miscalibrated, new_case


def test_a_download_waits_for_monte_carlo_and_its_verdict_is_shown(tmp_path, compiled, files, pelvis, origin):
    with open_clinic(tmp_path, free_port(), "--verify=require") as clinic:
        machine = to_toml(miscalibrated(1.1))
        clinic.client.create_case(new_case("x", files, protocol_toml=COARSE, machine_toml=machine))
        page = clinic.day_page(clinic.register(pelvis[0], origin), "contours")
        press(page, "#next")
        eventually(lambda: page.wait_for_timeout(1000) or clinic.last_result().verifications)
        # The server has verified one plan by itself. The other has no verdict yet.
        plan = {"adapted": "scheduled", "scheduled": "adapted"}[clinic.last_result().verifications[0].plan]
        approve(page, plan)
        expect(page.locator("main")).to_contain_text(f"no Monte Carlo verdict on the {plan} plan")
        press(page, "#download")
        expect(page.get_by_role("alert")).to_contain_text("Monte Carlo")

        verdict = clinic.last_result().verification(plan).verdict
        approve(page, plan)
        expect(page.locator("#approval")).to_contain_text(verdict)
        expect(page.locator("#obstacle")).to_contain_text("only what Monte Carlo confirms")
        expect(page.locator("#download")).to_be_disabled()
        press(page, "#step-checks")
        expect(page.get_by_alt_text("Monte Carlo less our dose")).to_be_visible()
        page.goto(f"{clinic.url}/report?case=x&result=1")
        expect(page.locator("#glance")).to_contain_text(f"Monte Carlo, on the {plan} plan: {verdict}")
        assert not any(event.plan_left for event in clinic.client.get_case("x").events)
