"""A Django project in one file. Usage: django_project.py DB LAST_MIGRATION"""

import sys
from pathlib import Path

import django
from django.conf import settings
from django.core.management import call_command

STEPS = [
    """m.CreateModel("Order", [("id", f.AutoField(primary_key=True)), ("total", f.IntegerField(null=True)),
       ("note", f.TextField(null=True)), ("secret", f.TextField(null=True))])""",
    'm.AddField("Order", "state", f.TextField(default="new", db_default="new"))',
    'm.RemoveField("Order", "note")',
    'm.RenameField("Order", "state", "status")',
    'm.AlterField("Order", "total", f.FloatField(null=True))',
    'm.RunSQL("UPDATE shop_order SET total = total + 1")',
    'm.RenameModel("Order", "Sale")',
] + [
    f'm.AddField("Sale", "extra{n}", f.IntegerField(null=True, default={n if n % 2 else None}))'
    for n in range(20)
]

database, last = Path(sys.argv[1]), int(sys.argv[2])
package = database.parent / "shop" / "migrations"
package.mkdir(parents=True, exist_ok=True)
(package / "__init__.py").touch()
(package.parent / "models.py").touch()
for number, step in enumerate(STEPS):
    earlier = [("shop", f"step{number - 1:02}")] if number else []
    (package / f"step{number:02}.py").write_text(
        "from django.db import migrations as m, models as f\n"
        f"class Migration(m.Migration):\n    dependencies = {earlier}\n    operations = [{step}]\n"
    )

sys.path.insert(0, str(database.parent))
settings.configure(
    INSTALLED_APPS=["shop"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": database}},
)
django.setup()
call_command("migrate", "shop", f"step{last:02}", verbosity=0)
