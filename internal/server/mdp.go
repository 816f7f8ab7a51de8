package server

func (s *Server) mountMDP(*wiring) error { return nil }
