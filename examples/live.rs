//! A query of a whole table beside a query of one row, which stays silent while others change.

use rowwatch::{Database, Error, Table};

fn main() -> rowwatch::Result<()> {
    let db = Database::open_in_memory()?;
    db.write(|tx| {
        tx.execute_batch(
            "CREATE TABLE players (id INTEGER PRIMARY KEY, name TEXT, score INTEGER);
             INSERT INTO players VALUES (1, 'red', 0), (2, 'blue', 0);",
        )
    })?;

    let board = db.live(|tx| {
        let sql = "SELECT group_concat(name || ' ' || score, ', ') FROM players";
        Ok::<String, Error>(tx.query_row(sql, [], |row| row.get(0))?)
    })?;
    let red = db
        .live_builder(|tx| {
            let sql = "SELECT score FROM players WHERE id = 1";
            Ok::<i64, Error>(tx.query_row(sql, [], |row| row.get(0))?)
        })
        .tables([Table::new("players").rows([1])])
        .subscribe()?;
    println!("board: {}    red: {}", board.recv()?, red.recv()?);

    for scorer in [2, 2, 1, 2] {
        db.write(|tx| {
            tx.execute(
                "UPDATE players SET score = score + 1 WHERE id = ?",
                [scorer],
            )
        })?;
        // Waits for both queries, so that silence below means that none is coming.
        db.flush()?;
        let red = red.try_recv()?;
        let red = red.map_or("(silent)".to_owned(), |score| score.to_string());
        println!("board: {}    red: {red}", board.recv()?);
    }
    Ok(())
}
