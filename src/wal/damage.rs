//! Reads copies of real files with some bytes changed. It must neither panic nor loop.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use rusqlite::Connection;

use super::files::{Files, number};
use super::head::{Head, checksum};
use super::{Found, Position, Reader, Wanted};
use crate::sqlite::WalFiles;

const PAGE_SIZE: usize = 512;

const SCHEMA: &str = "
    PRAGMA page_size = 512; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;
    CREATE TABLE t(id INTEGER PRIMARY KEY, k REAL UNIQUE, v);
    CREATE TABLE kv(k PRIMARY KEY, v) WITHOUT ROWID;
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 60)
        INSERT INTO t SELECT i, i, printf('%.*c', i * i % 200 + (i % 20 = 0) * 1200, 'x') FROM n;
    INSERT INTO kv SELECT v || id, id FROM t WHERE id % 5 = 0;
    ALTER TABLE t ADD w DEFAULT 'none';
    DELETE FROM t WHERE id BETWEEN 5 AND 12;
    PRAGMA wal_checkpoint(TRUNCATE)";

const COMMITS: &str = "
    UPDATE kv SET v = v + 1;
    UPDATE t SET v = v || 'y' WHERE id % 10 = 0;
    UPDATE t SET v = substr(v, 2) || 'z' WHERE id = 40;
    DELETE FROM t WHERE id > 45;
    PRAGMA incremental_vacuum;
    CREATE TABLE late AS SELECT 1;
    INSERT INTO late VALUES (zeroblob(2000))";

#[derive(Clone)]
struct Sample {
    database: Vec<u8>,
    log: Vec<u8>,
    index: [u32; 26],
    start: Position,
}

static ORIGINAL: LazyLock<Sample> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    let conn = Connection::open(folder.path().join("a")).unwrap();
    let files = WalFiles::new(&conn, c"main");
    conn.execute_batch(SCHEMA).unwrap();
    let start = Head::read(&files).unwrap().position;
    conn.execute_batch(COMMITS).unwrap();
    let [database, log] = ["a", "a-wal"].map(|it| std::fs::read(folder.path().join(it)).unwrap());
    Sample {
        database,
        log,
        index: files.read_index().unwrap(),
        start,
    }
});

impl Files for Sample {
    fn read_database(&self, offset: u64, buffer: &mut [u8]) -> bool {
        std::io::Read::read_exact(
            &mut self.database.get(offset as usize..).unwrap_or_default(),
            buffer,
        )
        .is_ok()
    }

    fn read_log(&self, offset: u64, buffer: &mut [u8]) -> bool {
        std::io::Read::read_exact(
            &mut self.log.get(offset as usize..).unwrap_or_default(),
            buffer,
        )
        .is_ok()
    }

    fn read_index(&self) -> Option<[u32; 26]> {
        Some(self.index)
    }
}

impl Sample {
    /// Each four bytes of `edits` are a place in either file and the byte to put there.
    fn damaged(edits: &[u8]) -> Self {
        let mut copy = ORIGINAL.clone();
        for &[file, high, low, byte] in edits.as_chunks().0 {
            let bytes = if file % 2 == 0 {
                &mut copy.database
            } else {
                &mut copy.log
            };
            let place = u32::from_be_bytes([0, file / 2, high, low]) as usize % bytes.len();
            bytes[place] = byte;
        }
        copy
    }

    /// Makes the checksums right again, so that the damage reaches the readers of pages.
    fn sealed(mut self) -> Self {
        let mut sum = [24, 28].map(|it| number(&self.log, it).unwrap());
        for frame in self.log[32..].chunks_mut(24 + PAGE_SIZE) {
            let covered = [&frame[..8], &frame[24..]].concat();
            let pairs = covered.as_chunks().0.as_chunks::<2>().0.iter();
            sum = checksum(sum, pairs.map(|pair| pair.map(u32::from_ne_bytes)));
            frame[16..24].copy_from_slice(sum.map(u32::to_be_bytes).as_flattened());
        }
        self
    }

    /// Each change that is reported, and whether any table at all may have changed.
    fn read(&self) -> (Vec<String>, bool) {
        let (mut changes, mut is_unknown) = (Vec::new(), false);
        let wanted = Wanted {
            rowids: Some(1000),
            values: Some(&|_| usize::MAX),
        };
        let end = Head::read(self).unwrap().position;
        Reader::new("main".into(), self.start).advance(self, end, wanted, |found| match found {
            Found::Unknown(_) => is_unknown = true,
            Found::Commit(report, ..) => {
                let sorted = BTreeSet::from_iter(report.values.iter().map(|it| format!("{it:?}")));
                changes.extend(sorted);
            }
        });
        (changes, is_unknown)
    }
}

fn random_edits(seed: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut edits: Vec<u8> = (0..4 * rng.usize(1..12)).map(|_| rng.u8(..)).collect();
    // Small numbers make page numbers that exist.
    edits
        .iter_mut()
        .skip(3)
        .step_by(8)
        .for_each(|byte| *byte %= 40);
    edits
}

#[test]
fn damaged_pages_are_read_without_a_panic_or_a_loop() {
    let (changes, is_unknown) = Sample::damaged(&[]).sealed().read();
    // Twelve rows of `kv`; 5, 1 and 15 of `t`; three invalidations for the new table; and its row.
    assert_eq!((changes.len(), is_unknown), (37, false));
    let seeds = std::env::var_os("ROWWATCH_LONG").map_or(300, |_| 1500);
    let noticed = (0..seeds).filter(|&seed| Sample::damaged(&random_edits(seed)).sealed().read().1);
    assert!(noticed.count() as u64 > seeds / 15);
}

#[test]
fn a_damaged_log_gives_no_wrong_row_and_misses_none_in_silence() {
    let (changes, _) = ORIGINAL.read();
    for seed in 0..500 {
        let mut edits = random_edits(seed);
        edits.iter_mut().step_by(4).for_each(|file| *file |= 1);
        let (found, is_unknown) = Sample::damaged(&edits).read();
        assert!(changes.starts_with(&found), "seed {seed}");
        assert!(is_unknown || found == changes, "seed {seed}");
    }
}
