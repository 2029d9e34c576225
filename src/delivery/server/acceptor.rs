//! Accepts connections, and gives each a thread.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use slab::Slab;

use super::routes::Site;

/// Dropping it closes every connection and joins the threads.
#[derive(Debug)]
pub(super) struct Acceptor {
    pub address: SocketAddr,
    is_closed: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Acceptor {
    pub fn start(socket: TcpListener, site: Site, max_connections: usize) -> io::Result<Self> {
        let (address, is_closed) = (socket.local_addr()?, Arc::<AtomicBool>::default());
        let closed = Arc::clone(&is_closed);
        let thread = thread::Builder::new().name("rowwatch-accept".into());
        let thread = Some(thread.spawn(move || accept(&socket, &site, max_connections, &closed))?);
        Ok(Self {
            address,
            is_closed,
            thread,
        })
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        self.is_closed.store(true, Ordering::SeqCst);
        // Only a connection ends an `accept`.
        let mut address = self.address;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        if TcpStream::connect_timeout(&address, Duration::from_secs(5)).is_ok() {
            let _ = self.thread.take().map(JoinHandle::join);
        }
    }
}

fn accept(acceptor: &TcpListener, site: &Site, max_connections: usize, is_closed: &AtomicBool) {
    let open = &Mutex::new(Slab::<Arc<TcpStream>>::new());
    thread::scope(|scope| {
        for socket in acceptor
            .incoming()
            .take_while(|_| !is_closed.load(Ordering::SeqCst))
        {
            let socket = match socket {
                Ok(socket) if open.lock().len() < max_connections => Arc::new(socket),
                Ok(socket) => {
                    site.turn_away(&socket);
                    continue;
                }
                Err(error) => {
                    // Such as a lack of file descriptors, which takes time to pass.
                    log::warn!("cannot accept a connection: {error}");
                    thread::sleep(Duration::from_millis(200));
                    continue;
                }
            };
            let key = open.lock().insert(Arc::clone(&socket));
            let serve = move || {
                if let Err(error) =
                    crate::error::catch(|| site.serve(&socket)).and_then(|it| Ok(it?))
                {
                    log::debug!("a connection has ended: {error}");
                }
                open.lock().remove(key);
            };
            if let Err(error) = thread::Builder::new()
                .name("rowwatch-http".into())
                .spawn_scoped(scope, serve)
            {
                log::warn!("cannot serve a connection: {error}");
                open.lock().remove(key);
            }
        }
        let shut = |how| {
            open.lock()
                .iter()
                .for_each(|(_, socket)| drop(socket.shutdown(how)))
        };
        // A moment for WebSockets to say that they close.
        shut(Shutdown::Read);
        (0..50)
            .take_while(|_| !open.lock().is_empty())
            .for_each(|_| thread::sleep(Duration::from_millis(5)));
        shut(Shutdown::Both);
    });
}
