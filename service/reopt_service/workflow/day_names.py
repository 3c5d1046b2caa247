"""How events name a day."""

from reopt_service.contract.results import Registration, Result


def day_of(result: Result) -> str:
    return day_of_image(result.registration) if result.registration else f"fraction {result.fraction}"


def day_of_image(registration: Registration) -> str:
    return f"image {registration.series_uid}"
