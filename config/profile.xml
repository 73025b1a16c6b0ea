<?xml version="1.0" encoding="UTF-8"?>
<!-- A service profile for `[hss] profile`. Its criteria apply to every subscriber. -->
<IMSSubscription>
  <PrivateID>everyone</PrivateID>
  <ServiceProfile>
    <PublicIdentity><Identity>sip:everyone@example.org</Identity></PublicIdentity>

    <!-- Each call that a user makes goes through a telephony server, or on without it. -->
    <InitialFilterCriteria>
      <Priority>10</Priority>
      <TriggerPoint>
        <ConditionTypeCNF>0</ConditionTypeCNF>
        <SPT><Group>0</Group><Method>INVITE</Method></SPT>
        <SPT><Group>0</Group><SessionCase>0</SessionCase></SPT>
      </TriggerPoint>
      <ApplicationServer>
        <ServerName>sip:127.0.1.21:5060</ServerName>
        <DefaultHandling>0</DefaultHandling>
      </ApplicationServer>
    </InitialFilterCriteria>

    <!-- A second server gets each call for a user, registered or not, and is told of registrations. -->
    <InitialFilterCriteria>
      <Priority>20</Priority>
      <TriggerPoint>
        <ConditionTypeCNF>0</ConditionTypeCNF>
        <SPT><Group>0</Group><Group>1</Group><Method>INVITE</Method></SPT>
        <SPT><Group>0</Group><SessionCase>1</SessionCase></SPT>
        <SPT><Group>1</Group><SessionCase>2</SessionCase></SPT>
        <SPT><Group>2</Group><Method>REGISTER</Method></SPT>
      </TriggerPoint>
      <ApplicationServer>
        <ServerName>sip:127.0.1.22:5060</ServerName>
        <DefaultHandling>0</DefaultHandling>
        <ServiceInfo>voicemail</ServiceInfo>
      </ApplicationServer>
    </InitialFilterCriteria>
  </ServiceProfile>
</IMSSubscription>
