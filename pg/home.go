package pg

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
)

// surroundings is what a role can see of the stores in a database.
type surroundings struct {
	// path is the schemas of the search path that exist.
	path []string
	// pathInURL tells a path that was chosen for this node from a default, which may change at any time.
	pathInURL bool
	role      string
	stores    []storeSchema
}

type storeSchema struct {
	name  string
	owned bool
	// beforeUTF8 marks a store that has only known releases which left client_encoding as it was.
	beforeUTF8 bool
}

func lookAround(ctx context.Context, tx pgx.Tx, searchPath string) (s surroundings, err error) {
	if searchPath != "" {
		if _, err := tx.Exec(ctx, `SELECT set_config('search_path', $1, true)`, searchPath); err != nil {
			return s, err
		}
	}
	err = tx.QueryRow(ctx, `SELECT current_schemas(false)::text[], source = 'client' OR $1, current_user::text
		FROM pg_settings WHERE name = 'search_path'`, searchPath != "").Scan(&s.path, &s.pathInURL, &s.role)
	if err != nil {
		return s, err
	}
	rows, _ := tx.Query(ctx, `
		SELECT n.nspname::text, pg_get_userbyid(c.relowner) = current_user,
		       NOT EXISTS (SELECT FROM pg_class m WHERE m.relnamespace = n.oid AND m.relname = 'store_marks')
		FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
		WHERE c.relname = 'store' AND EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attname = 'pack_horizon')
		  AND has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
		ORDER BY 1`)
	s.stores, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (found storeSchema, err error) {
		err = row.Scan(&found.name, &found.owned, &found.beforeUTF8)
		return found, err
	})
	return s, err
}

// home returns the schema that has the store, or that a new one belongs in. Where
// the node could be meant for an existing store or for a new one, it refuses.
func (s surroundings) home() (storeSchema, error) {
	path := s.path
	if !s.pathInURL {
		// The default may have been changed since the store was made.
		path = append(slices.Clone(path), s.role, "public")
	}
	for _, name := range path {
		at := slices.IndexFunc(s.stores, func(found storeSchema) bool { return found.name == name })
		if at < 0 {
			continue
		}
		if found := s.stores[at]; len(s.path) > 0 && name == s.path[0] || found.owned && !s.pathInURL {
			return found, nil
		}
		return storeSchema{}, errUnclearHome(name)
	}
	switch {
	case len(s.stores) > 0 && !s.pathInURL:
		return storeSchema{}, errUnclearHome(s.stores[0].name)
	case len(s.path) == 0:
		return storeSchema{}, errors.New("no schema of the search path exists, or the role may not use it: " +
			"create one, and name it with search_path in the database URL")
	}
	return storeSchema{name: s.path[0]}, nil
}

func errUnclearHome(existing string) error {
	return fmt.Errorf("schema %q holds a store, but is not the first of the search path. To use that store, put search_path=%[1]s "+
		"in the database URL. To make a second one, name its schema alone there instead", existing)
}
