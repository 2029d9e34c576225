"""Autogenerates a migration in batch mode and runs it. Usage: alembic_project.py DB COLUMN..."""

import re
import sys
from pathlib import Path

import sqlalchemy as sa
from alembic.autogenerate import produce_migrations, render_python_code
from alembic.migration import MigrationContext
from alembic.operations import Operations

# The filter is taken from the guide, so that the guide is what is tested.
guide = (Path(__file__).parents[3] / "docs" / "migrations.md").read_text()
exec(re.search(r"def include_name.*?\n\n", guide, re.DOTALL)[0])

models = sa.MetaData()
columns = [sa.Column(name, sa.Integer) for name in sys.argv[2:]]
sa.Table("orders", models, sa.Column("id", sa.Integer, primary_key=True), *columns)

with sa.create_engine(f"sqlite:///{sys.argv[1]}").begin() as connection:
    context = MigrationContext.configure(connection, opts={"include_name": include_name})
    code = render_python_code(produce_migrations(context, models).upgrade_ops, render_as_batch=True)
    assert "batch_alter_table" in code and "rowwatch" not in code, code
    op = Operations(context)
    exec(f"def upgrade():\n    {code}\nupgrade()")
