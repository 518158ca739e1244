"""Walking links and contacts: the join of feeds, paths of two links, random walks, and the users near one."""
