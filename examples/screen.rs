//! A small mail client: folders with unread counts, a paged list, a search as you type and the
//! selected message, beside a thread that delivers mail in bursts.
//!
//! Start it with `cargo run --example screen --features screen`. If you name a file, other programs
//! can write to it too:
//!
//! ```sh
//! cargo run --example screen --features screen -- mail.db
//! sqlite3 mail.db "UPDATE mail SET seen = 1"
//! ```

use std::error::Error;
use std::thread;
use std::time::Duration;

use ratatui::crossterm::event::{self, KeyCode};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, List, ListState, Paragraph};
use ratatui::{DefaultTerminal, Frame};
use rowwatch::crossbeam_channel::{select, unbounded};
use rowwatch::{Database, Live, Param};

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS folders (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS mail (
        id INTEGER PRIMARY KEY, folder INTEGER NOT NULL, subject TEXT NOT NULL, body TEXT NOT NULL,
        seen INTEGER NOT NULL DEFAULT 0);
    CREATE INDEX IF NOT EXISTS mail_by_folder ON mail (folder, id);
    INSERT OR IGNORE INTO folders VALUES (1, 'Inbox'), (2, 'Lists'), (3, 'Spam')";

const FOLDERS: &str = "
    SELECT id, name, (SELECT count(*) FROM mail WHERE folder = folders.id AND NOT seen)
    FROM folders ORDER BY id";

const PAGE: &str = "
    SELECT id, subject, seen FROM mail
    WHERE folder = ? AND id < ? AND instr(lower(subject), lower(?))
    ORDER BY id DESC LIMIT ?";

const MESSAGE: &str = "SELECT subject, body FROM mail WHERE id = ?";

const PAGE_SIZE: u16 = 10;

/// The id, the name and the number of unread messages.
type Folder = (i64, String, i64);
/// The id, the subject and whether it has been read.
type Heading = (i64, String, bool);
/// All that is on the screen, from one snapshot, so a count never disagrees with the list.
type View = (Vec<Folder>, Vec<Heading>, Option<(String, String)>);

/// What the user has chosen. Setting one of these runs the queries that have read it.
#[derive(Clone)]
struct Choices {
    folder: Param<i64>,
    /// The page has the newest messages whose ids are below this.
    before: Param<i64>,
    search: Param<String>,
    message: Param<Option<i64>>,
}

struct Client {
    db: Database,
    choices: Choices,
    view: View,
    /// Where the pages before this one began.
    newer_pages: Vec<i64>,
}

fn main() -> Result<(), Box<dyn Error>> {
    let scratch = tempfile::tempdir()?;
    let path = std::env::args_os()
        .nth(1)
        .map_or(scratch.path().join("mail.db"), Into::into);
    let (client, views) = Client::open(Database::open(path)?)?;
    let db = client.db.clone();
    thread::spawn(move || {
        while deliver(&db, fastrand::u8(1..30)).is_ok() {
            thread::sleep(Duration::from_secs(3));
        }
    });
    ratatui::run(|terminal| show(terminal, client, &views))
}

/// Each message is a commit of its own.
fn deliver(db: &Database, count: u8) -> rowwatch::Result<()> {
    let sql = "INSERT INTO mail (folder, subject, body) VALUES (?1, ?2, 'This is about ' || ?2)";
    for _ in 0..count {
        let topic = fastrand::choice(["Lunch", "Invoice", "Release", "Holiday"]);
        let subject = format!("{} {}", topic.unwrap_or_default(), fastrand::u16(..1000));
        db.write(|tx| tx.execute(sql, (fastrand::i64(1..=3), subject)))?;
    }
    Ok(())
}

fn show(
    terminal: &mut DefaultTerminal,
    mut client: Client,
    views: &Live<View>,
) -> Result<(), Box<dyn Error>> {
    let (sender, events) = unbounded();
    thread::spawn(move || while sender.send(event::read()).is_ok() {});
    loop {
        terminal.draw(|frame| client.draw(frame))?;
        select! {
            recv(views.receiver()) -> view => client.update(view??),
            recv(events) -> event => match event??.as_key_press_event().map(|key| key.code) {
                Some(KeyCode::Esc) => return Ok(()),
                Some(key) => client.press(key)?,
                None => {}
            },
        }
    }
}

impl Client {
    fn open(db: Database) -> rowwatch::Result<(Self, Live<View>)> {
        db.write(|tx| tx.execute_batch(SCHEMA))?;
        let choices = Choices {
            folder: Param::new(1),
            before: Param::new(i64::MAX),
            search: Param::default(),
            message: Param::default(),
        };
        let Choices {
            folder,
            before,
            search,
            message,
        } = choices.clone();
        let views = db
            .live_group(|tx| tx.list(FOLDERS, []))
            .with(move |tx| tx.list(PAGE, (&folder, &before, &search, PAGE_SIZE)))
            .with(move |tx| tx.row(MESSAGE, [&message]))
            .subscribe()?;
        let client = Self {
            db,
            choices,
            view: View::default(),
            newer_pages: Vec::new(),
        };
        Ok((client, views))
    }

    /// The selection stays on its message for as long as that is on the page.
    fn update(&mut self, view: View) {
        self.view = view;
        self.select(self.selected().unwrap_or(0));
    }

    fn selected(&self) -> Option<usize> {
        let id = self.choices.message.get();
        self.view.1.iter().position(|it| Some(it.0) == id)
    }

    fn select(&self, row: usize) {
        let heading = self.view.1.get(row).or(self.view.1.last());
        self.choices.message.set(heading.map(|it| it.0));
    }

    fn press(&mut self, key: KeyCode) -> rowwatch::Result<()> {
        let Choices {
            folder,
            before,
            search,
            message,
        } = &self.choices;
        let (row, page, mut text) = (self.selected().unwrap_or(0), &self.view.1, search.get());
        match key {
            KeyCode::Up => self.select(row.saturating_sub(1)),
            KeyCode::Down => self.select(row + 1),
            KeyCode::Left => before.set(self.newer_pages.pop().unwrap_or(i64::MAX)),
            KeyCode::Right if page.len() == usize::from(PAGE_SIZE) => {
                self.newer_pages.push(before.get());
                before.set(page[page.len() - 1].0);
            }
            KeyCode::Enter => {
                let sql = "UPDATE mail SET seen = NOT seen WHERE id = ?";
                self.db.write(|tx| tx.execute(sql, [message.get()]))?;
            }
            KeyCode::Tab => {
                let ids = self.view.0.iter().map(|it| it.0);
                folder.set(
                    ids.clone()
                        .find(|&id| id > folder.get())
                        .or(ids.min())
                        .unwrap_or(1),
                );
            }
            KeyCode::Char(letter) => text.push(letter),
            KeyCode::Backspace => drop(text.pop()),
            _ => {}
        }
        if key == KeyCode::Tab || text != search.get() {
            self.newer_pages.clear();
            before.set(i64::MAX);
            search.set(text);
        }
        Ok(())
    }

    fn draw(&self, frame: &mut Frame<'_>) {
        let (folders, page, message) = &self.view;
        let [top, bottom] =
            Layout::vertical([Constraint::Length(PAGE_SIZE + 2), Constraint::Fill(1)])
                .areas(frame.area());
        let [left, right] =
            Layout::horizontal([Constraint::Length(16), Constraint::Fill(1)]).areas(top);
        let mut list = |area, title: String, lines: Vec<Line<'_>>, selected| {
            let list = List::new(lines).block(Block::bordered().title(title));
            let list = list
                .highlight_symbol(">")
                .highlight_style(Style::new().reversed());
            frame.render_stateful_widget(
                list,
                area,
                &mut ListState::default().with_selected(selected),
            );
        };

        let names = folders
            .iter()
            .map(|(_, name, unread)| format!("{name} {unread}").into());
        let folder = folders
            .iter()
            .position(|it| it.0 == self.choices.folder.get());
        list(left, " Tab ".into(), names.collect(), folder);

        let headings = page.iter().map(|(_, subject, is_seen)| match is_seen {
            true => format!("  {subject}").into(),
            false => format!("* {subject}").bold().into(),
        });
        let (number, search) = (self.newer_pages.len() + 1, self.choices.search.get());
        list(
            right,
            format!(" ← Page {number} →  Search: {search}_ "),
            headings.collect(),
            self.selected(),
        );

        let (subject, body) = message.clone().unwrap_or_default();
        let block = Block::bordered()
            .title(subject)
            .title_bottom(" Enter marks as read, Esc quits ");
        frame.render_widget(Paragraph::new(body).block(block), bottom);
    }
}

#[test]
fn the_screen_follows_keys_and_another_programs_mail() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("mail.db");
    let (mut client, views) = Client::open(Database::open(&path).unwrap()).unwrap();
    let mut terminal = ratatui::Terminal::new(ratatui::backend::TestBackend::new(50, 15)).unwrap();
    let outsider = rowwatch::rusqlite::Connection::open(&path).unwrap();
    let sql = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 15)
        INSERT INTO mail (folder, subject, body) SELECT 1, 'Note ' || i, 'Text ' || i FROM n";
    outsider.execute_batch(sql).unwrap();
    // The first line of the folders, of the list and of the message.
    let mut after = |keys: &[KeyCode]| {
        keys.iter().for_each(|&key| client.press(key).unwrap());
        while let Some(view) = client.db.flush().and_then(|()| views.try_recv()).unwrap() {
            client.update(view);
        }
        let frame = terminal.draw(|frame| client.draw(frame)).unwrap();
        [(1, 1), (17, 1), (1, 13)].map(|(x, y)| {
            let text = String::from_iter((x..x + 14).map(|x| frame.buffer[(x, y)].symbol()));
            text.trim_end().to_owned()
        })
    };
    assert_eq!(after(&[]), [">Inbox 15", ">* Note 15", "Text 15"]);
    assert_eq!(
        after(&[KeyCode::Enter, KeyCode::Down]),
        [">Inbox 14", "   Note 15", "Text 14"]
    );
    assert_eq!(
        after(&[KeyCode::Right]),
        [">Inbox 14", ">* Note 5", "Text 5"]
    );
    assert_eq!(
        after(&[KeyCode::Char('2')]),
        [">Inbox 14", ">* Note 12", "Text 12"]
    );
    outsider
        .execute_batch("DELETE FROM mail WHERE id = 12")
        .unwrap();
    assert_eq!(after(&[]), [">Inbox 13", ">* Note 2", "Text 2"]);
    assert_eq!(after(&[KeyCode::Tab]), [" Inbox 13", "", ""]);
}
