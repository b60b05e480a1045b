"""What the tables of a project file have in common."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, model_validator


class Section(BaseModel):
    """A table of the project file. An unknown key is an error, since it may be a mistyped one."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        str_strip_whitespace=True,
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
    )

    @model_validator(mode="before")
    @classmethod
    def _keys_in_any_case(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        lowered = {str(key).strip().lower(): value for key, value in table.items()}
        if len(lowered) < len(table):
            raise ValueError("a key is given twice, in different letter case. Remove one")
        return lowered


def _beside_project_file(path: Path, info: ValidationInfo) -> Path:
    # A project written on Windows must open elsewhere too.
    path = Path(str(path).strip().replace("\\", "/")).expanduser()
    return Path((info.context or {}).get("folder", "")) / path


ProjectPath = Annotated[Path, AfterValidator(_beside_project_file)]
