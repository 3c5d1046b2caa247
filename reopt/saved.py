"""A case as a file: what `Case.save` writes, and what the service stores."""

import io
import uuid
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from reopt.anatomy.image import Image
from reopt.anatomy.structure import Structures
from reopt.case import Case
from reopt.delivery.plan import Plan
from reopt.dose.correction import UNCORRECTED, DoseEngine
from reopt.dose.imported import Imported
from reopt.errors import InputError
from reopt.findings import Finding, reported, stored
from reopt.fluence.warm_start import WarmStart
from reopt.formats.archive import FORMAT, NewerFormat, pack, unpack
from reopt.formats.dicom.origin import Origin
from reopt.library.memory import machine_bytes
from reopt.library.planning_anatomy import PlanningAnatomy
from reopt.machine.machine import Machine
from reopt.protocol.schema import Protocol


@dataclass(frozen=True)
class CaseRecord:
    protocol: Protocol
    machine: Machine
    image: Image
    origin: Origin
    roles: dict[str, str]
    structures: Structures
    reference: Plan
    reference_uid: str
    warm_start: WarmStart
    warnings: tuple[str, ...]  # about the input: the texts of `findings`
    imported: Imported | None = None
    findings: tuple[Finding, ...] = ()
    dose_engine: DoseEngine = "pencil beam"  # on which it was planned, and to which its course keeps
    terms: tuple[str, ...] = ()

    @classmethod
    def of(cls, case: Case) -> "CaseRecord":
        anatomy = case.anatomy
        return cls(
            case.protocol,
            case.machine,
            anatomy.image,
            anatomy.origin,
            anatomy.roles,
            anatomy.structures,
            case.reference_plan,
            case.reference_uid,
            case.warm_start,
            imported=anatomy.imported,
            dose_engine="pencil beam" if case.setup.held else "collapsed cone",
            terms=case.terms,
            **reported(anatomy.findings),
        )

    @property
    def anatomy(self) -> PlanningAnatomy:
        findings = tuple(stored(self.findings, self.warnings))
        return PlanningAnatomy(self.image, self.origin, self.roles, self.structures, findings, self.imported)

    def rebuilt(self) -> Case:
        """Our own matrix is not stored: tracing it takes about as long as reading it would."""
        anatomy, protocol, machine = self.anatomy, self.protocol, self.machine
        setup, _ = anatomy.set_up(protocol, machine, self.warm_start.isocenter_mm)
        setup = setup.holding(UNCORRECTED if self.dose_engine == "pencil beam" else None)
        plan, uid = self.reference, self.reference_uid
        return Case(anatomy, protocol, machine, setup, plan, uid, self.warm_start, terms=self.terms)


def save(case: Case, path: str | PathLike[str]) -> None:
    """A file that is already there is replaced only by a whole one."""
    path = Path(path)
    partial = path.parent / f"{uuid.uuid4().hex[:12]}.partial"
    try:
        partial.write_bytes(pack(CaseRecord.of(case), compress=True))
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise InputError(f"The case cannot be saved as {str(path)!r}: {error.strerror}.") from None


def load(path: str | PathLike[str]) -> Case:
    """A case that `Case.save` wrote, or the `case.npz` of a store. No code in the file is run."""
    name = repr(str(path))
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"The saved case {name} cannot be read: {error.strerror}.") from None
    try:
        _require_whole(content, name)
        record = unpack(CaseRecord, content)
        if not isinstance(record, CaseRecord):
            raise TypeError(type(record))
    except NewerFormat as error:
        raise InputError(
            f"The saved case {name} has format {error.format}, from a newer reopt. "
            f"This one reads up to {FORMAT}. Upgrade reopt."
        ) from None
    except InputError:
        raise
    except Exception as error:  # zipfile, numpy, json and the records' own types each have several
        raise InputError(f"The file {name} is damaged, or is not a case that reopt saved.") from error
    return record.rebuilt()


def _require_whole(content: bytes, name: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > machine_bytes() / 2:
            raise InputError(f"The file {name} unpacks to {size / 1e9:.1f} GB, which is too much memory.")
        if member := archive.testzip():
            raise zipfile.BadZipFile(f"the checksum of {member} is wrong")
