"""What a protocol's structures are made of, and so which target's dose belongs to each."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from graphlib import TopologicalSorter

from reopt.protocol.derived import Derived


@dataclass(frozen=True)
class Lineage:
    """Nothing here depends on the order of the recipes."""

    recipes: Mapping[str, Derived]
    targets_gy: Mapping[str, float]

    @property
    def build_order(self) -> list[str]:
        """The derived structures, each after those that it needs. Raises `CycleError`."""
        graph = {name: recipe.inputs for name, recipe in self.recipes.items()}
        return [name for name in TopologicalSorter(graph).static_order() if name in self.recipes]

    def without(self, absent: Collection[str]) -> tuple[dict[str, Derived], set[str]]:
        """The recipes that are left, and all structures that are gone."""
        gone, kept = set(absent), {}
        for name in self.build_order:
            if name not in gone and (recipe := self.recipes[name].without(gone)):
                kept[name] = recipe
            else:
                gone.add(name)
        return {name: kept[name] for name in self.recipes if name in kept}, gone

    def ancestors(self, name: str, drawn: Collection[str] = ()) -> list[str]:
        """A structure and all that it is made of, the nearest first. What is `drawn` has no recipe."""
        names = [name]
        for each in names:
            if each in self.recipes and each not in drawn:
                names += [core for core in self._cores(each) if core not in names]
        return names

    def containers(self, name: str, drawn: Collection[str]) -> list[str]:
        """The drawn structures that it is made of, or has to lie within."""
        if name in drawn or name not in self.recipes:
            return [name]
        around = *self.recipes[name].parts, *self.recipes[name].within
        return list(dict.fromkeys(role for each in around for role in self.containers(each, drawn)))

    def related_targets(self, name: str) -> list[str]:
        """Those that are made of it, or that it is made of."""
        own = self.ancestors(name)
        return [target for target in self.targets_gy if target in own or name in self.ancestors(target)]

    def dose_gy(self, name: str) -> float | None:
        """A target's own; the highest of those that are grown from it; or that of a target it is part of."""
        if name in self.targets_gy:
            return self.targets_gy[name]
        if around := [gy for target, gy in self.targets_gy.items() if self._is_grown_from(target, name)]:
            return max(around)
        if (recipe := self.recipes.get(name)) and (recipe.within or recipe.shrinks):
            wholes = (self.dose_gy(each) for each in (*recipe.parts, *recipe.within))
            return max(filter(None, wholes), default=None)
        return None

    def _is_grown_from(self, name: str, core: str) -> bool:
        """By one recipe, and any unions and intersections before or after it."""
        if name not in self.recipes or core == "body":
            return False
        cores = self._cores(name)
        deeper = (each for each in cores if self._is_boolean(name) or self._is_boolean(each))
        return core in cores or any(self._is_grown_from(each, core) for each in deeper)

    def _is_boolean(self, name: str) -> bool:
        return bool((recipe := self.recipes.get(name)) and (recipe.within or len(recipe.parts) > 1))

    def _cores(self, name: str) -> tuple[str, ...]:
        """An organ's overlap with a target is a part of that target, whichever of the two is named first."""
        recipe = self.recipes[name]
        if not recipe.within or any(map(self._is_treated, recipe.parts)):
            return recipe.parts
        return tuple(filter(self._is_treated, recipe.within)) or recipe.parts

    def _is_treated(self, name: str) -> bool:
        """A target, or what one is grown from."""
        users = (each for each, recipe in self.recipes.items() if name in recipe.parts and not recipe.within)
        return name in self.targets_gy or any(map(self._is_treated, users))
