"""What a URDF says that MuJoCo's own import leaves out: motors, mimic joints and packages."""

import os
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

import mujoco

from zocbf_mujoco.errors import InputError

_SCALAR = (int(mujoco.mjtJoint.mjJNT_HINGE), int(mujoco.mjtJoint.mjJNT_SLIDE))


def joints_of(path: Path) -> dict[str, ElementTree.Element] | None:
    """The file's joints by name; None unless it is a URDF."""
    try:
        with path.open("rb") as file:
            events = ElementTree.iterparse(file, ["start"])
            if (root := next(events)[1]).tag != "robot":
                return None
            for _ in events:
                pass
    except (ElementTree.ParseError, ValueError, LookupError):
        # MuJoCo reads more than XML, and explains what it cannot read.
        return None
    return {joint.get("name", ""): joint for joint in root.findall("joint")}


def speed_limits(path: Path) -> dict[str, float]:
    """The velocity limits that a URDF states, by joint; none for any other file."""
    stated = {
        name: _number(joint.find("limit"), "velocity", 0.0)
        for name, joint in (joints_of(path) or {}).items()
    }
    return {name: limit for name, limit in stated.items() if limit > 0}


def complete(spec: mujoco.MjSpec, path: Path, joints: dict[str, ElementTree.Element]) -> None:
    """Make `spec`, as parsed from the URDF at `path`, a robot that can be driven."""
    spec.compiler.fusestatic = False
    for mesh in spec.meshes:
        mesh.file = _located(mesh.file, path.resolve())
    for joint in spec.joints:
        if int(joint.type) in _SCALAR and joint.name in joints:
            _drive(spec, joint, joints[joint.name].find("mimic"))
    grounded = [spec.worldbody]
    for body in grounded:
        grounded += [child for child in body.bodies if not child.joints]
    for body in spec.bodies[1:]:
        if not body.joints and body.name:
            body.add_site(name=body.name, size=[0.005] * 3)
    # MuJoCo lets no link collide with its parent, unless that parent is fixed to the world.
    for link in (child for body in grounded[1:] for child in body.bodies if child.joints):
        for base in grounded[1:]:
            spec.add_exclude(bodyname1=base.name, bodyname2=link.name)


def _drive(spec: mujoco.MjSpec, joint: mujoco.MjsJoint, mimic: ElementTree.Element | None) -> None:
    if mimic is not None:
        follows = spec.add_equality(type=mujoco.mjtEq.mjEQ_JOINT, objtype=mujoco.mjtObj.mjOBJ_JOINT)
        follows.name1, follows.name2 = joint.name, mimic.get("joint", "")
        follows.data[:5] = _number(mimic, "offset", 0.0), _number(mimic, "multiplier", 1.0), 0, 0, 0
        return
    motor = spec.add_actuator(name=joint.name, target=joint.name)
    motor.trntype, motor.ctrlrange = mujoco.mjtTrn.mjTRN_JOINT, joint.actfrcrange


def _number(element: ElementTree.Element | None, key: str, default: float) -> float:
    text = None if element is None else element.get(key)
    try:
        return default if text is None else float(text)
    except ValueError:
        raise InputError(f"the URDF's {key}={text!r} is no number. Expand its xacro.") from None


def _located(file: str, urdf: Path) -> str:
    """The path of a `package://` or `file://` mesh; any other name as it is."""
    scheme, _, rest = file.partition(":/")
    if scheme == "file":
        return "/" + rest.lstrip("/")
    if scheme != "package":
        return file
    package, *inner = PurePosixPath(rest.lstrip("/")).parts or ("",)
    listed = [os.environ.get(name, "") for name in ("ROS_PACKAGE_PATH", "AMENT_PREFIX_PATH")]
    roots = [Path(each) for paths in listed for each in paths.split(os.pathsep) if each]
    folders = [each / package for each in (*urdf.parents, *roots, *(r / "share" for r in roots))]
    # A package's folder may have been renamed.
    for folder in (*folders, *urdf.parents):
        if (found := folder.joinpath(*inner)).is_file():
            return str(found)
    raise InputError(
        f"{urdf.name} needs the mesh {'/'.join(inner)} of the package {package!r}, which is not "
        "beside it or above it. Add the package's parent folder to ROS_PACKAGE_PATH."
    )
