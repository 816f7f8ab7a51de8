package server

func (s *Server) mountMIST(*wiring) error { return nil }
