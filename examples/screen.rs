//! A list on a terminal that follows whoever writes to the database.
//!
//! Start it with `cargo run --example screen --features screen -- todos.db`, and type in a second
//! terminal:
//!
//! ```sh
//! sqlite3 todos.db "INSERT INTO todos(title) VALUES ('water the plants')"
//! sqlite3 todos.db "UPDATE todos SET done = 1 WHERE id = 1"
//! ```
//!
//! The selection stays on its item while others come, go and move.

use std::error::Error;
use std::thread;

use ratatui::crossterm::event::{self, KeyCode};
use ratatui::style::{Style, Stylize};
use ratatui::widgets::{Block, List, ListItem, ListState};
use ratatui::{DefaultTerminal, Frame};
use rowwatch::crossbeam_channel::{select, unbounded};
use rowwatch::{Database, ListDiff, ListEdit, Live};

const SCHEMA: &str = "CREATE TABLE IF NOT EXISTS todos (
    id INTEGER PRIMARY KEY, title TEXT NOT NULL, done INTEGER NOT NULL DEFAULT 0)";

#[derive(Clone, PartialEq)]
struct Todo {
    id: i64,
    title: String,
    is_done: bool,
}

#[derive(Default)]
struct Screen {
    todos: Vec<Todo>,
    /// The ids of the items that the last difference brought or changed.
    fresh: Vec<i64>,
    list: ListState,
}

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args_os().nth(1).ok_or("name a database file")?;
    let db = Database::open(path)?;
    let todos = follow(&db)?;
    ratatui::run(|terminal| show(terminal, &todos))
}

fn follow(db: &Database) -> rowwatch::Result<Live<ListDiff<Todo>>> {
    db.write(|tx| tx.execute_batch(SCHEMA))?;
    let todos = db.live_builder(|tx| {
        let mut query =
            tx.prepare_cached("SELECT id, title, done FROM todos ORDER BY done, title")?;
        let rows = query.query_map([], |row| {
            Ok(Todo {
                id: row.get(0)?,
                title: row.get(1)?,
                is_done: row.get(2)?,
            })
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    });
    todos.subscribe_differences(|todo| todo.id)
}

fn show(
    terminal: &mut DefaultTerminal,
    todos: &Live<ListDiff<Todo>>,
) -> Result<(), Box<dyn Error>> {
    let (sender, events) = unbounded();
    thread::spawn(move || while sender.send(event::read()).is_ok() {});
    let mut screen = Screen::default();
    loop {
        terminal.draw(|frame| screen.draw(frame))?;
        select! {
            recv(todos.receiver()) -> difference => screen.apply(difference??),
            recv(events) -> event => match event??.as_key_press_event().map(|key| key.code) {
                Some(KeyCode::Char('q') | KeyCode::Esc) => return Ok(()),
                Some(KeyCode::Up) => screen.list.select_previous(),
                Some(KeyCode::Down) => screen.list.select_next(),
                _ => {}
            },
        }
    }
}

impl Screen {
    fn apply(&mut self, difference: ListDiff<Todo>) {
        let selected = self
            .list
            .selected()
            .and_then(|it| self.todos.get(it))
            .map(|it| it.id);
        let fresh = difference.iter().filter_map(|edit| match edit {
            ListEdit::Insert { item, .. } | ListEdit::Change { item, .. } => Some(item.id),
            ListEdit::Remove { .. } | ListEdit::Move { .. } => None,
        });
        self.fresh = fresh.collect();
        difference.apply(&mut self.todos);
        let position = self.todos.iter().position(|it| Some(it.id) == selected);
        self.list
            .select(position.or(self.list.selected()).or(Some(0)));
    }

    fn draw(&mut self, frame: &mut Frame<'_>) {
        let items = self.todos.iter().map(|todo| {
            let item = ListItem::new(format!(
                "[{}] {}",
                if todo.is_done { 'x' } else { ' ' },
                todo.title
            ));
            if self.fresh.contains(&todo.id) {
                item.yellow()
            } else {
                item
            }
        });
        let list = List::new(items)
            .block(Block::bordered().title(" Todos (q quits) "))
            .highlight_symbol("> ")
            .highlight_style(Style::new().bold());
        frame.render_stateful_widget(list, frame.area(), &mut self.list);
    }
}

#[test]
fn the_list_follows_another_connection_and_keeps_its_selection() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("todos.db");
    let db = Database::open(&path).unwrap();
    let (todos, mut screen) = (follow(&db).unwrap(), Screen::default());
    let mut terminal = ratatui::Terminal::new(ratatui::backend::TestBackend::new(20, 4)).unwrap();
    let outsider = rowwatch::rusqlite::Connection::open(&path).unwrap();
    let mut after = |sql| {
        outsider.execute_batch(sql).unwrap();
        db.flush().unwrap();
        screen.apply(todos.recv().unwrap());
        let frame = terminal.draw(|frame| screen.draw(frame)).unwrap();
        [1, 2].map(|y| String::from_iter((1..11).map(|x| frame.buffer[(x, y)].symbol())))
    };
    assert_eq!(
        after("INSERT INTO todos(title) VALUES ('reap'), ('weed')"),
        ["> [ ] reap", "  [ ] weed"]
    );
    assert_eq!(
        after("UPDATE todos SET done = 1 WHERE id = 1"),
        ["  [ ] weed", "> [x] reap"]
    );
    assert_eq!(
        after("DELETE FROM todos WHERE id = 1"),
        ["> [ ] weed", "          "]
    );
}
