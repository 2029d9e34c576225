//! Tells the program's statements from ours, so that its callbacks see only its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rusqlite::Connection;
use rusqlite::hooks::{AuthContext, Authorization};

use super::settings::Settings;
use crate::error::{Error, Hook, Result};
use crate::hooks::{self, ChainedHooks};

/// Whether the program's code has a connection right now. Clones share the answer.
#[derive(Clone, Default)]
pub(super) struct UserCode(Arc<AtomicBool>);

impl UserCode {
    pub fn is_running(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Return<'a>(&'a AtomicBool);
        impl Drop for Return<'_> {
            fn drop(&mut self) {
                self.0.store(false, Ordering::Relaxed);
            }
        }
        self.0.store(true, Ordering::Relaxed);
        let _return = Return(&self.0);
        work()
    }

    /// Joins the builder's callbacks with those that a set-up step gave to `watch_with`. They are
    /// called only for the program's code, and `rule` has the first say.
    pub fn hooks(
        &self,
        conn: &mut Connection,
        settings: &Settings,
        mut rule: impl FnMut(AuthContext<'_>) -> Authorization + Send + 'static,
    ) -> Result<ChainedHooks> {
        if let Some(hook @ (Hook::Authorizer | Hook::Trace)) = hooks::hook_set_by_rusqlite(conn) {
            return Err(Error::HookInUse(hook));
        }
        let ChainedHooks {
            mut authorizer,
            mut tracer,
        } = hooks::take_hooks(conn);

        let (user_code, shared) = (self.clone(), settings.authorizer.clone());
        let hooks = ChainedHooks::new().authorizer(move |request: AuthContext<'_>| {
            if !user_code.is_running() {
                return Authorization::Allow;
            }
            let answers = [
                Some(rule(request)),
                shared.as_ref().map(|authorize| authorize(request)),
                authorizer.as_mut().map(|authorize| authorize(request)),
            ];
            let mut strictest = [Authorization::Deny, Authorization::Ignore].into_iter();
            let answer = strictest.find(|&it| answers.contains(&Some(it)));
            answer.unwrap_or(Authorization::Allow)
        });

        let (user_code, shared) = (self.clone(), settings.tracer.clone());
        if shared.is_none() && tracer.is_none() {
            return Ok(hooks);
        }
        Ok(hooks.trace(move |event| {
            if user_code.is_running() {
                shared.iter().for_each(|trace| trace(event));
                tracer.iter_mut().for_each(|trace| trace(event));
            }
        }))
    }
}
