package server

func (s *Server) mountRCP(*wiring) error { return nil }
