"""Prints the tables and queries that Django makes, as lines of tests/fixtures/orms/django.jsonl."""

import json

import django
from django.apps import AppConfig
from django.conf import settings
from django.db import connection
from django.db import models as m
from django.db.models import Avg, Case, Count, Exists, F, FilteredRelation, Max, OuterRef, Q
from django.db.models import Subquery, Sum, Value, When, Window
from django.db.models.functions import Cast, Coalesce, Concat, Length, Lower, Rank


class Blog(AppConfig):
    name, label = "__main__", "blog"


settings.configure(
    INSTALLED_APPS=["__main__.Blog"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
)
django.setup()


class Model(m.Model):
    id = m.AutoField(primary_key=True)

    class Meta:
        abstract = True
        app_label = "blog"


class Author(Model):
    name = m.CharField(max_length=20, db_index=True)
    mentor = m.ForeignKey("self", m.SET_NULL, null=True)


class Tag(Model):
    label = m.CharField(max_length=20, db_collation="NOCASE")


class Post(Model):
    author = m.ForeignKey(Author, m.CASCADE)
    title = m.TextField()
    score = m.IntegerField(null=True)
    published = m.BooleanField()
    tags = m.ManyToManyField(Tag)


class Comment(Model):
    post = m.ForeignKey(Post, m.CASCADE)
    author = m.ForeignKey(Author, m.SET_NULL, null=True)
    body = m.TextField()


authors, posts, comments = Author.objects, Post.objects, Comment.objects
of_post = comments.filter(post=OuterRef("pk"))

# Narrowing must follow every table of these by key.
BY_KEY = [
    posts.filter(pk=1),
    posts.filter(author=1, published=True),
    posts.filter(author__in=[1, 2]).order_by("-score", "id")[1:3],
    posts.filter(score__isnull=True),
    posts.filter(author=2).filter(Q(score__gt=1) | Q(title="a")),
    posts.filter(author__name="a"),
    posts.filter(tags__label="A").distinct(),
    posts.filter(author=1).select_related("author__mentor"),
    comments.filter(post__author__name="b").select_related("author"),
    authors.filter(mentor__mentor=1),
    posts.filter(author=1).annotate(n=Count("comment")).filter(n__gte=1),
    posts.filter(author=1).values("published").annotate(Sum("score"), Avg("score")),
    posts.filter(Exists(of_post), author=2),
    posts.filter(~Exists(of_post), author=2),
    posts.filter(author=1).annotate(last=Subquery(of_post.order_by("-id").values("body")[:1])),
    posts.filter(author__in=authors.filter(name="a")),
    posts.filter(title=Lower(Value("A"))),
    posts.filter(author=1).annotate(rank=Window(Rank(), order_by="score")).filter(rank__lte=2),
    posts.filter(author=1).union(posts.filter(score=2)),
    lambda: posts.filter(author=1).count(),
    lambda: posts.filter(author=2, score=1).exists(),
    lambda: posts.filter(author=1).annotate(n=Count("comment")).aggregate(Max("n")),
]
OTHERS = [
    posts.order_by("-id")[:2],
    posts.filter(Q(author=1) | Q(score=2)),
    posts.filter(Q(author__name="a") | Q(comment__body="b")),
    posts.filter(score__range=(1, 2)),
    posts.filter(Q(score__lt=2) | Q(score=2, id__lt=3)).order_by("-score", "-id")[:2],
    posts.filter(title__startswith="a"),
    posts.filter(title__iexact="A"),
    posts.filter(score=F("author_id") + 1),
    posts.exclude(score=1),
    posts.exclude(tags__label="a"),
    posts.filter(comment__isnull=True),
    posts.annotate(size=Length("title")).filter(size=1),
    posts.annotate(text=Concat("title", Cast("score", m.TextField()))).filter(text="a1"),
    posts.annotate(kind=Case(When(score=1, then=Value("one")), default=Coalesce("title", Value(""), output_field=m.CharField()))),
    posts.annotate(rank=Window(Rank(), partition_by="author", order_by="score")).filter(rank=1),
    authors.annotate(good=FilteredRelation("post", condition=Q(post__score=2))).values("name", "good__title"),
    authors.annotate(n=Count("post", filter=Q(post__published=True))).order_by("-n", "id")[:2],
    posts.filter(author=1).values("title").difference(comments.values("body")),
]


def record(by_key):
    def wrapper(execute, sql, params, many, context):
        if sql.lstrip("(").startswith(("SELECT", "CREATE")):
            sent = context["cursor"].cursor.convert_query(sql) if params else sql
            print(json.dumps({"sql": sent, "values": params or [], "by_key": by_key}))
        return execute(sql, params, many, context)

    return connection.execute_wrapper(wrapper)


with connection.schema_editor(collect_sql=True) as editor:
    for model in (Author, Tag, Post, Comment):
        editor.create_model(model)
for statement in editor.collected_sql:
    with record(False):
        connection.cursor().execute(statement)
for by_key, queries in ((True, BY_KEY), (False, OTHERS)):
    for query in queries:
        with record(by_key):
            query() if callable(query) else list(query)
