//! A query of a whole table beside a query of one row, which stays silent while others change.

use rowwatch::{Database, Live, Table};

fn main() -> rowwatch::Result<()> {
    let db = Database::open_in_memory()?;
    db.transaction(|tx| {
        tx.execute_batch(
            "CREATE TABLE players (id INTEGER PRIMARY KEY, name TEXT, score INTEGER);
             INSERT INTO players VALUES (1, 'red', 0), (2, 'blue', 0);",
        )?;
        Ok(())
    })?;

    let sql = "SELECT group_concat(name || ' ' || score, ', ') FROM players";
    let board: Live<String> = db.live_value(sql, [])?;
    let red: Live<i64> = db
        .live_builder(|tx| tx.value("SELECT score FROM players WHERE id = 1", []))
        .tables([Table::new("players").rows([1])])
        .subscribe()?;
    println!("board: {}    red: {}", board.recv()?, red.recv()?);

    for scorer in [2, 2, 1, 2] {
        let sql = "UPDATE players SET score = score + 1 WHERE id = ?";
        db.write(|tx| tx.execute(sql, [scorer]))?;
        // This waits for both queries, so that silence below means that no value is coming.
        db.flush()?;
        let red = red.try_recv()?;
        let red = red.map_or("(silent)".to_owned(), |score| score.to_string());
        println!("board: {}    red: {red}", board.recv()?);
    }
    Ok(())
}
