"""From files to checked, aligned arrays: fields, tables, geometry and dates."""
