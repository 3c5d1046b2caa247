"""Today's image: registering it to the planning CT, and simulating one. Research software."""

from reopt_registration.follow import follow
from reopt_registration.register import Registration, register
from reopt_registration.simulate import Day, simulate_day, simulate_fraction

__all__ = ["Day", "Registration", "follow", "register", "simulate_day", "simulate_fraction"]
