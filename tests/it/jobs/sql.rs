//! Jobs that are added in plain SQL.

use rowwatch::jobs::JobStatus::Completed;

use crate::support::site::{HOUR, Site, execute, on_each_backend};

on_each_backend!(
    a_job_from_sql_is_like_any_other,
    bad_input_is_refused_by_name_and_adds_nothing
);

fn a_job_from_sql_is_like_any_other(site: &Site) {
    let desk = site.desk();
    let _worker = desk
        .queue
        .worker()
        .handle("q", |_, n: u32| Ok(2 * n))
        .start()
        .unwrap();
    site.sql("BEGIN; INSERT INTO rowwatch_new_jobs (queue, payload) VALUES ('q', '0'); ROLLBACK");
    site.sql("INSERT INTO rowwatch_new_jobs (queue, payload) VALUES ('q', '21')");
    assert_eq!(
        desk.wait(desk.all()[0].id(), Completed).result().unwrap(),
        Some(42)
    );

    let wide = format!("[{}\n\"[{{\\\"\"]", "[],".repeat(200));
    let sql = format!(
        "INSERT INTO rowwatch_new_jobs (queue, name, payload, priority, delay_seconds, dedup_key, max_attempts)
         VALUES ('q', 'later', '{wide}', -3, 3600, 'k', 9)"
    );
    (0..2).for_each(|_| site.sql(&sql));
    let [_, later] = &desk.all()[..] else {
        panic!("{:?}", desk.all())
    };
    assert_eq!(
        (later.name(), later.priority(), later.max_attempts()),
        ("later", -3, 9)
    );
    assert_eq!(
        (later.resumes_at(), later.payload_json()),
        (Some(later.created_at() + HOUR), &*wide.replace('\n', " "))
    );
    assert_eq!(site.select("SELECT count(*) FROM rowwatch_new_jobs"), "0");
}

fn bad_input_is_refused_by_name_and_adds_nothing(site: &Site) {
    let desk = site.desk();
    let (long, deep) = ("x".repeat(1025), |levels| {
        "[".repeat(levels) + &"]".repeat(levels)
    });
    let add = |values: &str| {
        let columns = "queue, payload, name, priority, delay_seconds, dedup_key, max_attempts";
        let fine = "'q', '1', NULL, NULL, NULL, NULL, NULL";
        desk.store.write(|tx| {
            execute(
                tx,
                &format!("INSERT INTO rowwatch_new_jobs ({columns}) VALUES ({fine}), ({values})"),
            )
        })
    };
    for (values, named) in [
        (
            "NULL, '1', NULL, NULL, NULL, NULL, NULL".to_owned(),
            "queue",
        ),
        ("'', '1', NULL, NULL, NULL, NULL, NULL".into(), "queue"),
        ("'q', NULL, NULL, NULL, NULL, NULL, NULL".into(), "json"),
        ("'q', '{a: 1}', NULL, NULL, NULL, NULL, NULL".into(), "json"),
        (
            format!("'q', '{}', NULL, NULL, NULL, NULL, NULL", deep(101)),
            "100 levels",
        ),
        (
            format!("'q', '1', '{long}', NULL, NULL, NULL, NULL"),
            "name",
        ),
        (
            "'q', '1', NULL, 3000000000, NULL, NULL, NULL".into(),
            "integer",
        ),
        (
            "'q', '1', NULL, NULL, -1, NULL, NULL".into(),
            "delay_seconds",
        ),
        ("'q', '1', NULL, NULL, 'soon', NULL, NULL".into(), "invalid"),
        (
            format!("'q', '1', NULL, NULL, NULL, '{long}', NULL"),
            "dedup_key",
        ),
        ("'q', '1', NULL, NULL, NULL, NULL, 0".into(), "max_attempts"),
    ] {
        let refusal = add(&values).unwrap_err().to_string();
        assert!(refusal.to_lowercase().contains(named), "{refusal}");
    }
    assert!(desk.all().is_empty());
    add(&format!(
        "'q', '[[],{}]', NULL, NULL, NULL, NULL, NULL",
        deep(99)
    ))
    .unwrap();
}
