//! `rowwatch migrate`.

use rowwatch::store::Store;

use crate::failure::Outcome;
use crate::output::say;
use crate::place::{Access, Place};

/// Bring the rowwatch tables and triggers up to date, or run your own migration with the triggers lifted
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowwatch migrate postgres://app@localhost/shop
  rowwatch migrate shop.db -- python manage.py migrate")]
pub struct Arguments {
    /// A SQLite file or a postgres:// URL, created if it is missing and no command is given
    db: Place,
    /// Run this without a shell, put the triggers back however it ends, and exit with its status
    #[cfg(feature = "journal")]
    #[arg(last = true)]
    command: Vec<std::ffi::OsString>,
}

pub fn run(arguments: Arguments) -> Outcome {
    #[cfg(feature = "journal")]
    if let [program, rest @ ..] = &arguments.command[..] {
        return triggers::around(&arguments.db.store(Access::Write)?, program, rest);
    }
    let _store = arguments.db.store(Access::Create)?;
    #[cfg(feature = "journal")]
    triggers::mend(&_store)?;
    say(format!("the store is at format {}", Store::FORMAT))
}

#[cfg(feature = "journal")]
mod triggers {
    use std::collections::BTreeSet;
    use std::ffi::OsString;
    use std::process::{Command, ExitStatus};

    use rowwatch::journal::{Filter, Journal, Query};
    use rowwatch::store::{Problem, Status, Store};

    use crate::failure::{Failure, Outcome};
    use crate::output::{complain, say};
    use crate::signals;

    pub fn mend(store: &Store) -> Outcome {
        let (before, journal) = (store.status()?, Journal::open(store)?);
        journal.mend()?;
        report(store, &journal, &before)
    }

    pub fn around(store: &Store, program: &OsString, arguments: &[OsString]) -> Outcome {
        let (before, journal) = (store.status()?, Journal::open(store)?);
        let outcome = journal.migrate(|| {
            signals::run_passing_on(Command::new(program).args(arguments))
                .map_err(|error| Failure::of(program.display(), error))
        });
        let reported = report(store, &journal, &before);
        match outcome? {
            status if status.success() => reported,
            status => Err(Failure::Status(as_a_shell_gives(status))),
        }
    }

    fn as_a_shell_gives(status: ExitStatus) -> u8 {
        #[cfg(unix)]
        if let Some(signal) = std::os::unix::process::ExitStatusExt::signal(&status) {
            return 128 + signal as u8;
        }
        status.code().and_then(|it| it.try_into().ok()).unwrap_or(1)
    }

    /// Names the tables that have been reset since `before`, and what is left to do.
    fn report(store: &Store, journal: &Journal, before: &Status) -> Outcome {
        let after = store.status()?;
        let types = after.tracked.iter().map(|it| format!("{}.reset", it.name));
        let resets = Query::all()
            .after(before.head)
            .filter(Filter::new().types(types));
        let mut told = BTreeSet::new();
        for event in journal.query(resets) {
            let change: serde_json::Value = event?.payload()?;
            if let Some(table) = change["table"]
                .as_str()
                .filter(|&it| told.insert(it.to_owned()))
            {
                say(format!(
                    "mended the triggers of {table}, and appended {table}.reset"
                ))?;
            }
        }
        let needs_a_hand = |it: &&Problem| {
            matches!(
                it,
                Problem::MissingTable { .. } | Problem::LostExclusion { .. }
            )
        };
        after
            .problems
            .iter()
            .filter(needs_a_hand)
            .for_each(complain);
        Ok(())
    }
}
