//! Runs queries through diesel, and prints them as the lines of `tests/fixtures/orms/diesel.jsonl`.
//! rowwatch's tests check each of them as a live query.

use diesel::connection::InstrumentationEvent;
use diesel::dsl::{case_when, count, count_star, exists, not, sum};
use diesel::prelude::*;

diesel::table! {
    authors { id -> Integer, name -> Text, mentor_id -> Nullable<Integer> }
}
diesel::table! {
    posts { id -> Integer, author_id -> Integer, title -> Text, score -> Nullable<Integer> }
}
diesel::table! {
    comments { id -> Integer, post_id -> Integer, body -> Text }
}
diesel::joinable!(posts -> authors (author_id));
diesel::joinable!(comments -> posts (post_id));
diesel::allow_tables_to_appear_in_same_query!(authors, posts, comments);

const SCHEMA: [&str; 4] = [
    "CREATE TABLE authors (id INTEGER PRIMARY KEY, name TEXT NOT NULL, mentor_id INTEGER)",
    "CREATE TABLE posts (id INTEGER PRIMARY KEY, author_id INTEGER NOT NULL, title TEXT NOT NULL, score INTEGER)",
    "CREATE TABLE comments (id INTEGER PRIMARY KEY, post_id INTEGER NOT NULL, body TEXT NOT NULL)",
    "CREATE INDEX by_author ON posts (author_id)",
];

/// From now on, prints each statement that the connection runs.
fn record(conn: &mut SqliteConnection, by_key: bool) {
    conn.set_instrumentation(move |event: InstrumentationEvent<'_>| {
        if let InstrumentationEvent::StartQuery { query, .. } = event {
            let text = query.to_string();
            // For these statements and values, Rust's debug format is also JSON.
            let (sql, values) = text.split_once(" -- binds: ").unwrap_or((&text, "[]"));
            println!(r#"{{"sql": {sql:?}, "values": {values}, "by_key": {by_key}}}"#);
        }
    });
}

#[rustfmt::skip]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    let conn = &mut SqliteConnection::establish(":memory:")?;
    record(conn, false);
    for sql in SCHEMA {
        diesel::sql_query(sql).execute(conn)?;
    }
    let mentors = diesel::alias!(authors as mentors);
    let is_mentor = authors::mentor_id.eq(mentors.field(authors::id).nullable());
    let of_author = posts::table.filter(posts::author_id.eq(authors::id));
    let by_first = posts::table.filter(posts::author_id.eq(1));

    // Narrowing must follow every table of these by key.
    record(conn, true);
    posts::table.find(1).execute(conn)?;
    by_first.count().execute(conn)?;
    by_first.filter(posts::score.gt(1).or(posts::title.eq("a"))).execute(conn)?;
    posts::table.filter(posts::author_id.eq_any([1, 2])).order((posts::score.desc(), posts::id)).limit(2).offset(1).execute(conn)?;
    posts::table.filter(posts::score.is_null()).execute(conn)?;
    posts::table.filter(posts::score.is(2)).execute(conn)?;
    posts::table.inner_join(authors::table).filter(authors::name.eq("a")).execute(conn)?;
    authors::table.left_join(posts::table).filter(authors::id.eq(1)).execute(conn)?;
    posts::table.inner_join(authors::table).left_join(comments::table).filter(authors::id.eq(2)).execute(conn)?;
    authors::table.inner_join(posts::table.inner_join(comments::table)).filter(authors::name.eq("b")).execute(conn)?;
    authors::table.left_join(posts::table.left_join(comments::table)).filter(authors::id.eq(1)).execute(conn)?;
    authors::table.left_join(mentors.on(is_mentor)).filter(authors::id.eq(2)).execute(conn)?;
    authors::table.left_join(posts::table).filter(authors::name.eq("a")).group_by(authors::id).select((authors::id, count(posts::id.nullable()))).execute(conn)?;
    authors::table.filter(exists(of_author.filter(posts::score.eq(2)))).execute(conn)?;
    authors::table.find(1).filter(not(exists(of_author))).execute(conn)?;
    authors::table.find(2).select((authors::name, of_author.count().single_value())).execute(conn)?;
    comments::table.filter(comments::post_id.eq_any(by_first.select(posts::id))).execute(conn)?;
    by_first.select(posts::title).union(authors::table.find(2).select(authors::name)).execute(conn)?;

    record(conn, false);
    authors::table.left_join(posts::table).count().execute(conn)?;
    authors::table.left_join(posts::table.on(authors::id.eq(1))).execute(conn)?;
    authors::table.left_join(posts::table.on(posts::author_id.eq(authors::id).and(posts::score.eq(1)))).execute(conn)?;
    authors::table.left_join(posts::table.inner_join(comments::table)).filter(posts::id.is_null()).execute(conn)?;
    by_first.or_filter(posts::score.eq(2)).execute(conn)?;
    posts::table.filter(posts::score.between(1, 2)).execute(conn)?;
    posts::table.filter(posts::id.gt(1)).order(posts::id).limit(2).execute(conn)?;
    posts::table.filter(posts::title.like("a%").escape('\\')).execute(conn)?;
    posts::table.filter(posts::title.concat("b").eq("ab")).execute(conn)?;
    posts::table.filter(posts::author_id.ne_all([1, 2])).select(posts::title).distinct().execute(conn)?;
    posts::table.select(case_when(posts::author_id.eq(1), posts::id).otherwise(0)).execute(conn)?;
    posts::table.group_by(posts::author_id).having(count_star().gt(1)).select(sum(posts::score)).execute(conn)?;
    posts::table.select(count(posts::id).partition_by(posts::author_id)).execute(conn)?;
    by_first.select(posts::title).except(comments::table.select(comments::body)).execute(conn)?;
    Ok(())
}
