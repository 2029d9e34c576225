//! Hears the operating system announce writes to the database's files.

use std::ffi::OsStr;
use std::path::Path;

use notify::{Config, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher, WatcherKind};

use super::pace::FileEvent;
use crate::sqlite::DatabaseFiles;

/// Calls `on_event` until the result is dropped. Gives `None` where only polling is left.
pub(super) fn hear(
    files: &DatabaseFiles,
    on_event: impl Fn(FileEvent) + Send + 'static,
) -> Option<RecommendedWatcher> {
    // kqueue opens the files, and closing them would drop SQLite's locks.
    let is_safe = matches!(
        RecommendedWatcher::kind(),
        WatcherKind::Inotify | WatcherKind::Fsevent | WatcherKind::ReadDirectoryChangesWatcher
    );
    let started = is_safe.then(|| start(files, on_event))?;
    let explain = |error: &notify::Error| log::warn!("polling, for want of file events: {error}");
    started.inspect_err(explain).ok()
}

fn start(
    files: &DatabaseFiles,
    on_event: impl Fn(FileEvent) + Send + 'static,
) -> notify::Result<RecommendedWatcher> {
    let names: Vec<_> = (files.paths().filter_map(Path::file_name))
        .map(OsStr::to_owned)
        .collect();
    let handler = move |event: notify::Result<notify::Event>| match event {
        Ok(event) if !event.need_rescan() => {
            let changed = event.paths.iter().filter_map(|path| path.file_name());
            let events = changed.flat_map(|changed| names.iter().map(|it| classify(it, changed)));
            events.flatten().for_each(&on_event);
        }
        _lost_track => on_event(FileEvent::Wal),
    };
    let kinds = EventKindMask::CORE.difference(EventKindMask::MODIFY_META);
    let mut watcher = RecommendedWatcher::new(handler, Config::default().with_event_kinds(kinds))?;
    // Folders, because a WAL or a journal comes and goes.
    for folder in files.paths().filter_map(Path::parent) {
        watcher.watch(folder, RecursiveMode::NonRecursive)?;
    }
    Ok(watcher)
}

fn classify(database: &OsStr, changed: &OsStr) -> Option<FileEvent> {
    match (changed.as_encoded_bytes()).strip_prefix(database.as_encoded_bytes())? {
        b"-wal" => Some(FileEvent::Wal),
        b"" | b"-journal" => Some(FileEvent::Other),
        _ => None,
    }
}
