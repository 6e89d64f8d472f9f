package migrations

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

// connector opens one connection that is inside one transaction for all its
// life. Run on it, a migration is all or nothing, so a node killed midway leaves
// no dirty schema, and golang-migrate's session-level lock stays on one backend
// even behind a transaction-mode pooler.
type connector struct {
	config *pgx.ConnConfig
	used   bool
}

func (c *connector) Driver() driver.Driver { return stdlib.GetDefaultDriver() }

func (c *connector) Connect(ctx context.Context) (driver.Conn, error) {
	if c.used {
		return nil, errors.New("the connection to the database was lost")
	}
	// Nothing is left on the backend for a pooler's next client, and a pooler would refuse search_path at the start.
	config := c.config.Copy()
	config.DefaultQueryExecMode = pgx.QueryExecModeDescribeExec
	searchPath := config.RuntimeParams["search_path"]
	delete(config.RuntimeParams, "search_path")
	opened, err := stdlib.GetConnector(*config).Connect(ctx)
	if err != nil {
		return nil, err
	}
	c.used = true
	conn, ok := opened.(*stdlib.Conn)
	if !ok {
		return nil, errors.Join(errors.New("pgx returned an unknown kind of connection"), opened.Close())
	}
	if _, err = conn.Conn().Exec(ctx, beginSQL); err == nil && searchPath != "" {
		_, err = conn.Conn().Exec(ctx, `SELECT set_config('search_path', $1, true)`, searchPath)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return inTransaction{conn}, nil
}

// beginSQL lets a migration take as long as it takes, but not a stalled node keep its locks.
const beginSQL = `BEGIN ISOLATION LEVEL READ COMMITTED;
	SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '1min';
	SELECT set_config('transaction_timeout', '0', true) WHERE current_setting('transaction_timeout', true) IS NOT NULL`

// inTransaction folds every transaction begun on it into the one already open.
type inTransaction struct{ *stdlib.Conn }

func (c inTransaction) BeginTx(context.Context, driver.TxOptions) (driver.Tx, error) { return c, nil }
func (inTransaction) Commit() error                                                  { return nil }
func (inTransaction) Rollback() error                                                { return nil }
func (inTransaction) ResetSession(context.Context) error                             { return nil }
