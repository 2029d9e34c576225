//! Tells the program's statements from ours, so that its callbacks see only its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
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
    /// called only for the program's code, and `rule` has the first say. The result makes the joined
    /// callbacks, as often as they have to be set.
    pub fn hooks(
        &self,
        conn: &mut Connection,
        settings: &Settings,
        rule: impl Fn(AuthContext<'_>) -> Authorization + Clone + Send + 'static,
    ) -> Result<Box<dyn Fn() -> ChainedHooks + Send>> {
        if let Some(hook @ (Hook::Authorizer | Hook::Trace)) = hooks::hook_set_by_rusqlite(conn) {
            return Err(Error::HookInUse(hook));
        }
        let of_steps = Arc::new(Mutex::new(hooks::take_hooks(conn)));
        let (user_code, settings) = (self.clone(), settings.clone());
        Ok(Box::new(move || {
            user_code.join(&settings, &of_steps, rule.clone())
        }))
    }

    fn join(
        &self,
        settings: &Settings,
        of_steps: &Arc<Mutex<ChainedHooks>>,
        rule: impl Fn(AuthContext<'_>) -> Authorization + Send + 'static,
    ) -> ChainedHooks {
        let (user_code, shared, own) = (
            self.clone(),
            settings.authorizer.clone(),
            Arc::clone(of_steps),
        );
        let hooks = ChainedHooks::new().authorizer(move |request: AuthContext<'_>| {
            if !user_code.is_running() {
                return Authorization::Allow;
            }
            let answers = [
                Some(rule(request)),
                shared.as_ref().map(|authorize| authorize(request)),
                own.lock()
                    .authorizer
                    .as_mut()
                    .map(|authorize| authorize(request)),
            ];
            let mut strictest = [Authorization::Deny, Authorization::Ignore].into_iter();
            let answer = strictest.find(|&it| answers.contains(&Some(it)));
            answer.unwrap_or(Authorization::Allow)
        });

        let (user_code, shared, own) =
            (self.clone(), settings.tracer.clone(), Arc::clone(of_steps));
        if shared.is_none() && own.lock().tracer.is_none() {
            return hooks;
        }
        hooks.trace(move |event| {
            if user_code.is_running() {
                shared.iter().for_each(|trace| trace(event));
                own.lock().tracer.iter_mut().for_each(|trace| trace(event));
            }
        })
    }
}
