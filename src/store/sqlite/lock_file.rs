//! Names that one process holds at a time, as locks on small files beside the database.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::path::PathBuf;

use parking_lot::Mutex;

use crate::database::Database;
use crate::error::Result;
use crate::sqlite::{is_at, with_suffix};
use crate::store::Exclusive;

pub(super) fn exclusive(db: &Database, name: &str) -> Box<dyn Exclusive> {
    let Some(path) = db.connections().files().main() else {
        let address = std::ptr::from_ref(db.connections()).addr();
        return Box::new(InMemory((address, name.to_owned()), false));
    };
    let suffix = format!("-rowwatch-{:016x}.lock", fnv1a(name));
    Box::new(LockFile(with_suffix(path, &suffix), None))
}

/// Part of the format: every version must find the same file for a name.
fn fnv1a(name: &str) -> u64 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    name.bytes().fold(0xcbf2_9ce4_8422_2325, step)
}

struct LockFile(PathBuf, Option<File>);

impl Exclusive for LockFile {
    fn hold(&mut self) -> Result<bool> {
        // A holder removes the file as it leaves, perhaps after we have opened it.
        while !self.1.as_ref().is_some_and(|file| is_at(file, &self.0)) {
            self.1 = None;
            let file = File::options()
                .append(true)
                .read(true)
                .create(true)
                .open(&self.0);
            // One that another user has left behind can be locked without leave to write.
            let file = file.or_else(|error| File::open(&self.0).map_err(|_| error))?;
            match file.try_lock() {
                Ok(()) => self.1 = Some(file),
                Err(TryLockError::WouldBlock) => return Ok(false),
                Err(TryLockError::Error(error)) => return Err(error.into()),
            }
        }
        Ok(true)
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        if let Some(file) = &self.1 {
            if cfg!(unix) && is_at(file, &self.0) {
                let _ = fs::remove_file(&self.0);
            }
            // Closing is not enough while a child that is being spawned shares the descriptor.
            let _ = file.unlock();
        }
    }
}

static HELD: Mutex<BTreeSet<(usize, String)>> = Mutex::new(BTreeSet::new());

struct InMemory((usize, String), bool);

impl Exclusive for InMemory {
    fn hold(&mut self) -> Result<bool> {
        self.1 = self.1 || HELD.lock().insert(self.0.clone());
        Ok(self.1)
    }
}

impl Drop for InMemory {
    fn drop(&mut self) {
        if self.1 {
            HELD.lock().remove(&self.0);
        }
    }
}
