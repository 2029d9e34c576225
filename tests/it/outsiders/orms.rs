//! The SQL of the installed Django and SQLAlchemy, which may be newer than the recordings.

use std::process::Command;

use super::{output_of, python, script};
use crate::live::orms::check_recording;

#[test]
#[ignore = "needs Django"]
fn the_queries_of_django_stay_current() {
    check_recording(&output_of(
        Command::new(python()).arg(script("django_queries.py")),
    ));
}

#[test]
#[ignore = "needs SQLAlchemy"]
fn the_queries_of_sqlalchemy_stay_current() {
    check_recording(&output_of(
        Command::new(python()).arg(script("sqlalchemy_queries.py")),
    ));
}
