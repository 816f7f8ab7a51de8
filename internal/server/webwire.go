package server

func (s *Server) mountWebwire(*wiring) error { return nil }
