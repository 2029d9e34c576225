"""Prints the tables and queries that SQLAlchemy makes, as lines of tests/fixtures/orms/sqlalchemy.jsonl."""

import json

from sqlalchemy import Column, ForeignKey, Integer, String, Table, case, cast, create_engine, event
from sqlalchemy import except_, func, literal, or_, select, tuple_, union_all
from sqlalchemy.orm import DeclarativeBase, Session, aliased, joinedload, relationship, with_polymorphic


class Base(DeclarativeBase):
    pass


post_tags = Table(
    "post_tags",
    Base.metadata,
    Column("post_id", ForeignKey("posts.id"), primary_key=True),
    Column("tag_id", ForeignKey("tags.id"), primary_key=True),
)


class Author(Base):
    __tablename__ = "authors"
    id = Column(Integer, primary_key=True)
    name = Column(String(20), index=True)
    mentor_id = Column(ForeignKey("authors.id"))
    posts = relationship("Post", back_populates="author")


class Editor(Author):
    __tablename__ = "editors"
    id = Column(ForeignKey("authors.id"), primary_key=True)
    desk = Column(Integer)


class Tag(Base):
    __tablename__ = "tags"
    id = Column(Integer, primary_key=True)
    label = Column(String(20, collation="NOCASE"))


class Post(Base):
    __tablename__ = "posts"
    id = Column(Integer, primary_key=True)
    author_id = Column(ForeignKey("authors.id"), index=True)
    title = Column(String)
    score = Column(Integer)
    author = relationship(Author, back_populates="posts")
    tags = relationship(Tag, secondary=post_tags)


mentor = aliased(Author)
count = select(func.count(Post.id)).where(Post.author_id == Author.id).scalar_subquery()
totals = select(Post.author_id, func.sum(Post.score).label("total")).group_by(Post.author_id).subquery()
own = select(Post).where(Post.author_id == 1).cte()
rank = func.rank().over(partition_by=Post.author_id, order_by=Post.score).label("rank")
ranked = select(Post, rank).subquery()
line = select(Author.id, Author.mentor_id).where(Author.id == 1).cte(recursive=True)
line = line.union(select(Author.id, Author.mentor_id).join(line, line.c.mentor_id == Author.id))
listed = func.json_each("[1, 2]").table_valued("value")

# Narrowing must follow every table of these by key.
BY_KEY = [
    select(Post).where(Post.id == 1),
    select(Post).where(Post.author_id.in_([1, 2])).order_by(Post.score.desc(), Post.id).limit(2).offset(1),
    select(Post).where(Post.score.is_(None)),
    select(Post).where(Post.score.is_not_distinct_from(2)),
    select(Post).where(Post.title == literal("a") + " "),
    select(Post).where(Post.author_id == 2, or_(Post.score > 1, Post.title == "a")),
    select(Post).join(Post.author).where(Author.name == "a"),
    select(Post).join(Post.tags).where(Tag.label == "A").distinct(),
    select(Post).where(Post.author_id == 1).options(joinedload(Post.tags)),
    select(Author).where(Author.name == "a").options(joinedload(Author.posts).joinedload(Post.tags)).limit(2),
    select(Author, mentor).outerjoin(mentor, mentor.id == Author.mentor_id).where(Author.id == 2),
    select(Editor).where(Editor.desk == 1),
    select(Post, Editor).outerjoin(Post.author.of_type(Editor)).where(Post.score == 1),
    select(Author.name, count).where(Author.id == 1),
    select(Author).where(Author.posts.any(Post.score == 2)),
    select(Post).where(Post.author_id == 1, ~Post.tags.any()),
    select(Post).where(Post.author_id.in_(select(Author.id).where(Author.name == "b"))),
    select(Author.name, totals.c.total).join(totals, totals.c.author_id == Author.id).where(Author.id == 1),
    select(own.c.title, Author.name).join(Author, Author.id == own.c.author_id),
    select(func.count()).select_from(select(Post).where(Post.author_id == 2).subquery()),
    union_all(select(Post.title).where(Post.id == 1), select(Author.name).where(Author.id == 2)),
]
OTHERS = [
    select(Post).options(joinedload(Post.tags)),
    select(with_polymorphic(Author, [Editor])),
    select(Post).where(or_(Post.author_id == 1, Post.score == 2)),
    select(Post).where(Post.score.between(1, 2)),
    select(Post).where(tuple_(Post.score, Post.id) > (1, 2)).order_by(Post.score, Post.id).limit(2),
    select(Post).where(tuple_(Post.author_id, Post.score).in_([(1, 1), (2, 2)])),
    select(Post).where(or_(Post.id.in_([]), Post.score.not_in([1]))),
    select(Post).where(Post.title.startswith("a", autoescape=True)),
    select(Post).where(Post.title.ilike("A")),
    select(Post).where(cast(Post.score, String) == "1"),
    select(Post).where(Post.id.in_(select(listed.c.value))),
    select(Post.id, case((Post.score == 1, "one"), else_=Post.title)).order_by(Post.score.nulls_last()),
    select(Author.name, Post.title).outerjoin(Author.posts.and_(Post.score == 1)),
    select(Author.name, Post.title).join(Author.posts, full=True).where(Author.id == 1),
    select(Post.author_id, func.count().filter(Post.score == 1)).group_by(Post.author_id).having(func.count() > 1),
    select(ranked).where(ranked.c.rank == 1),
    select(line),
    except_(select(Post.title).where(Post.author_id == 1), select(Author.name)),
]

engine, by_key = create_engine("sqlite://"), False


@event.listens_for(engine, "before_cursor_execute")
def record(conn, cursor, sql, values, context, many):
    if not sql.startswith("PRAGMA"):
        print(json.dumps({"sql": sql.strip(), "values": values, "by_key": by_key}))


Base.metadata.create_all(engine)
with Session(engine) as session:
    for by_key, queries in ((True, BY_KEY), (False, OTHERS)):
        for query in queries:
            session.execute(query).unique().all()
